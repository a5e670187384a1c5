"""From arguments to `Settings`, through Hydra's compose API.

We do not use `@hydra.main`: it writes files of its own, and fails on Python 3.14.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, cast

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from problems.errors import InputError
from problems.library import ENTRIES
from problems.sources.loading import is_file_name
from problems.validation import nearest
from runner.config import arguments, experiment, plugins
from runner.config.parameters import plain
from runner.config.settings import Settings
from solvers.methods import METHODS
from solvers.options import PRESETS, Options

CONF = Path(__file__).resolve().parents[2] / "conf"  # by path: a user's conf.py may shadow it
SUITES = list(dict.fromkeys(entry.suite for entry in ENTRIES.values()))
KEYS = list(experiment.flattened(asdict(Settings())))


@dataclass
class Schema(Settings):
    """Hydra merges dictionaries but replaces lists, so the groups' options collect here."""

    chosen: dict[str, Any] = field(default_factory=dict)


def settings_from(given: dict[str, str]) -> Settings:
    """The settings that these arguments select, checked."""
    given = dict(given)
    choices: dict[str, Any] = {}
    values: dict[str, Any] = {}
    if "experiment" in given:
        choices, values = experiment.read(arguments.unquoted(given.pop("experiment")))
        for key, value in values.items():
            if key.startswith("params.") and str(value).startswith("range("):
                values[key] = _value(key, value)
    for key, text in given.items():
        if key in experiment.GROUPS:
            choices[key] = text
            if key == "solver":  # a preset named here beats the file's values of its settings
                preset = {f"solver.{name}" for changes in PRESETS.values() for name in changes}
                values = {k: v for k, v in values.items() if k not in preset or k in given}
            if key == "starts":
                values = {
                    k: v
                    for k, v in values.items()
                    if k not in ("starts.kind", "starts.file") or k in given
                }
        elif key == "plugins":
            values[key] = arguments.names(text)
        elif key in arguments.TEXT_KEYS:
            values[key] = None if text == "null" else _literal(arguments.unquoted(text))
        else:
            values[key] = _value(key, text)
    settings = composed(choices, values)
    settings.check()
    return settings


def composed(choices: dict[str, Any], values: dict[str, Any]) -> Settings:
    """The chosen option of each group, with `values` set by their dotted keys on top."""
    choices, values, files = dict(choices), dict(values), []
    values["plugins"] = _entries(values.get("plugins") or [])
    plugins.load(values["plugins"])
    if "problem" in choices:  # model files are no options of the group
        named = _entries(choices["problem"])
        files = [name for name in named if is_file_name(name)]
        choices["problem"] = [name for name in named if name not in files]
    starts = arguments.unquoted(str(choices.get("starts", "listed")))
    if starts not in options("starts") and (Path(starts).suffix or arguments.is_file(starts)):
        values |= {"starts.kind": "file", "starts.file": _literal(starts)}
        del choices["starts"]
    overrides = [
        "problem=[]"
        if group == "problem" and files and not choice
        else f"{group}={_option(group, choice)}"
        for group, choice in choices.items()
    ]
    for key in values:
        if key not in KEYS and not key.startswith(("params.", "cluster.factory.")):
            raise InputError(f"unknown key {key!r}; {_hint(key)}")
    with _hydra():
        config = compose("config", overrides)
    OmegaConf.set_struct(config.params, False)
    OmegaConf.set_struct(config.cluster.factory, False)
    try:
        for key, value in values.items():
            if isinstance(value, float) and value.is_integer() and not key.startswith("params."):
                value = int(value)  # so that starts.count=1e6 is a count
            OmegaConf.update(config, key, value, merge=key == "cluster.factory")
        fields = vars(cast(Schema, OmegaConf.to_object(config)))
    except OmegaConfBaseException as error:
        key = error.full_key or key
        raise InputError(f"bad value for {key}: {str(error).splitlines()[0]}") from None
    for group, chosen in fields.pop("chosen").items():
        fields[group] = list(chosen)
    fields["problem"] += dict.fromkeys(files)
    return Settings(**fields)


def options(group: str) -> list[str]:
    """The valid choices of a group."""
    registered = {"problem": [*SUITES, *ENTRIES], "method": ["all", *METHODS]}.get(group, [])
    return [*sorted(path.stem for path in (CONF / group).glob("*.yaml")), *registered]


def to_yaml(settings: Settings) -> str:
    """The settings as an experiment file."""
    return yaml.safe_dump(plain(asdict(settings)), sort_keys=False, allow_unicode=True)


def _literal(text: str) -> str:
    """Text in which OmegaConf sees no ${interpolation}."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def _value(key: str, text: str) -> Any:
    found = arguments.values(key, text)
    if len(found) == 1 and not text.startswith("range("):
        return found[0]
    if not key.startswith("params.") and key in KEYS:
        raise InputError(f"{key} takes one value; add -m to run one sweep for each of {text}")
    return found


def _entries(choice: Any) -> list[str]:
    return arguments.names(choice) if isinstance(choice, str) else list(choice)


def _option(group: str, choice: Any) -> str:
    chosen = _entries(choice)
    several = group in ("problem", "method")
    if not chosen:
        raise InputError(f"no {group} is named; {nearest('', options(group))}")
    if len(chosen) > 1 and not several:
        raise InputError(f"{group} takes one value; add -m to run one sweep for each")
    for name in chosen:
        if name not in options(group):
            raise InputError(f"unknown {group} {name!r}; {nearest(str(name), options(group))}")
    return f"[{','.join(dict.fromkeys(chosen))}]" if several else chosen[0]


def _hint(key: str) -> str:
    for known in KEYS:
        if known.endswith(f".{key}"):
            return f"did you mean {known!r}?"
    return nearest(key, [*KEYS, *experiment.GROUPS, "experiment"])


@contextmanager
def _hydra() -> Iterator[None]:
    """Hydra with our groups, leaving the caller's own Hydra application as it was."""
    store, outer = ConfigStore.instance(), GlobalHydra.instance().hydra
    stored, store.repo = store.repo, {"hydra": store.repo["hydra"], **_builtin(store)}
    store.store("equisweep_schema", Schema)
    for name, changes in PRESETS.items():
        store.store(f"preset_{name}", Options(**changes), group="solver")
    sets: dict[str, dict[str, list[str]]] = {
        "problem": {name: [name] for name in ENTRIES}
        | {suite: [e.name for e in ENTRIES.values() if e.suite == suite] for suite in SUITES},
        "method": {name: [name] for name in METHODS} | {"all": list(METHODS)},
    }
    for group, members in sets.items():
        for name, chosen in members.items():
            store.store(name, dict.fromkeys(chosen, True), group=group, package=f"chosen.{group}")
    GlobalHydra.instance().clear()
    try:
        with initialize_config_dir(str(CONF), version_base="1.3"):
            yield
    except HydraException as error:
        raise InputError(str(error.__cause__ or error).strip().splitlines()[0]) from None
    finally:
        GlobalHydra.instance().hydra, store.repo = outer, stored


def _builtin(store: ConfigStore) -> dict[str, Any]:
    return {name: node for name, node in store.repo.items() if name.startswith("_")}
