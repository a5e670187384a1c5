"""From arguments to `Settings`, through Hydra's compose API.

We do not use `@hydra.main`: it writes files of its own, and fails on Python 3.14.
"""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Any, cast

from hydra import compose, initialize
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from problems.errors import InputError
from problems.validation import nearest
from runner.config import choices, plugins, source, syntax, values
from runner.config.parameters import Written
from runner.config.settings import Settings, split_axes
from runner.config.source import GROUPS, SEVERAL, alias
from solvers.options import PRESETS, Options, meant


def _keys(content: dict[Any, Any]) -> list[str]:
    """Nested keys as dotted ones, two levels deep."""
    return [
        f"{key}{inner}"
        for key, value in content.items()
        for inner in ([f".{name}" for name in value] if isinstance(value, dict) else [""])
    ]


KEYS = _keys(asdict(Settings()))


def settings_from(
    given: dict[str, str], config_dir: str | None = None, config_name: str | None = None
) -> Settings:
    """The settings that these arguments select, checked. Loads the plug-ins that they name."""
    given = {"scenarios.source" if key == "scenarios" else key: v for key, v in given.items()}
    files, folders = _files(given, config_dir, config_name)
    chosen = {
        key: source.option(key, text, folders) if key in GROUPS else text
        for key, text in given.items()
        if key in GROUPS or (key not in KEYS and choices.options(key, folders))
    }
    changes = {key: _value(key, text) for key, text in given.items() if key not in chosen}
    try:
        config = _composed(files, folders, chosen)
        if files and (ours := {key: chosen[key] for key in chosen.keys() & {"solver", "starts"}}):
            _prefer(config, _composed([], folders, ours), ours)
        settings = _settings(config, changes)
    except OmegaConfBaseException as error:
        where = f" for {source.readable(error.full_key)}" if error.full_key else ""
        raise InputError(f"bad value{where}: {str(error).splitlines()[0]}") from None
    plugins.load(settings.plugins)
    settings.problem = choices.problems(settings.problem)
    settings.method = choices.methods(settings.method)
    settings.check()
    return settings


def _files(
    given: dict[str, str], config_dir: str | None, config_name: str | None
) -> tuple[list[Path], list[Path]]:
    """The user's top files, and the folders of their groups. Takes `experiment` from `given`."""
    folder = Path(os.path.expanduser(config_dir or "."))
    if not folder.is_dir():
        raise InputError(f"the config folder {config_dir!r} does not exist")
    files = []
    if config_dir or config_name:
        name = config_name or "config"
        files = [f for f in (folder / f"{name}.yaml", folder / name) if os.path.isfile(f)][:1]
        if config_name and not files:
            hint = nearest(name, choices.options("", [folder]))
            raise InputError(f"there is no config {name!r} in {folder}; {hint}")
    folders = [folder] if config_dir or config_name else []
    name = syntax.unquoted(given.get("experiment", ""))
    if "experiment" in given and name not in choices.options("experiment", folders):
        if not syntax.is_file(name):
            raise InputError(f"the experiment file {name!r} does not exist")
        del given["experiment"]
        files.append(Path(name).expanduser())
    return files, list(dict.fromkeys([*folders, *(file.parent for file in files)]))


def _value(key: str, text: str) -> Any:
    _check_key(key)
    if key == "plugins":
        return [] if text == "null" else list(map(syntax.read_path, syntax.names(text)))
    if key.count(".") > values.MAX_DEPTH:
        raise InputError(f"{key[:80]} is nested more than {values.MAX_DEPTH} levels deep")
    value = values.read(key, text)
    if key in KEYS and not key.startswith("solver.") and isinstance(values.expanded(value), list):
        raise InputError(f"{key} takes one value; add -m to run one sweep for each of {text}")
    return value


def _check_key(key: str) -> None:
    if key not in KEYS and not key.startswith(("params.", "cluster.factory.")):
        longer = [f"did you mean {known!r}?" for known in KEYS if known.endswith(f".{key}")]
        hint = longer[0] if longer else nearest(key, [*KEYS, *GROUPS, "experiment", "scenarios"])
        hint = meant(key[7:], "solver.") if key.startswith("solver.") and not longer else hint
        raise InputError(f"unknown key {key!r}; {hint}")


def _composed(files: list[Path], folders: list[Path], chosen: dict[str, Any]) -> DictConfig:
    """Our config.yaml and then the user's files, with these options of their groups."""
    parts = [alias(str(file)) for file in [choices.CONF / "config.yaml", *files]]
    ConfigStore.instance().store("equisweep_top", {"defaults": [*parts, "_self_"]})
    overrides = [f"hydra.searchpath=['equisweep://{alias(list(map(str, folders)))}']"]
    for group, option in chosen.items():
        listed = isinstance(option, list)
        overrides.append(f"{group}=[{','.join(option)}]" if listed else f"{group}={option}")
    Plugins.instance().register(source.Source)
    outer = GlobalHydra.instance().hydra  # the caller may be a Hydra application itself
    GlobalHydra.instance().clear()
    try:
        with initialize(config_path=None, version_base="1.3"):
            config = compose("equisweep_top", overrides)
    except RecursionError:
        raise InputError("the defaults lists include one another in a circle") from None
    except (HydraException, ValueError) as error:  # Hydra's ValueError is a bad defaults list
        message = source.readable(str(error) or str(error.__cause__)).strip()
        for group in chosen:
            if f"Could not override '{group}'" in message:  # no defaults list has this group
                added = {f"+{key}" if key == group else key: v for key, v in chosen.items()}
                return _composed(files, folders, added)
        raise InputError(" ".join(message.partition("Config search path")[0].split())) from None
    finally:
        GlobalHydra.instance().hydra = outer
    OmegaConf.set_struct(config, False)
    return config


def _prefer(config: DictConfig, plain: DictConfig, groups: dict[str, Any]) -> None:
    """An option named on the command line beats the files' values of what it decides."""
    decided = {"starts": ["kind", "file"], "solver": [k for p in PRESETS.values() for k in p]}
    for group in groups:
        for key in decided[group]:
            config[group].pop(key, None)
        config[group].merge_with(plain[group])


def _settings(composed: DictConfig, changes: dict[str, Any]) -> Settings:
    """With the command line's values on top, interpolated, and typed by the schema."""
    written = cast(dict[str, Any], OmegaConf.to_container(composed))
    chosen = written.pop("chosen", {})
    names = {group: list(chosen.get(group, {}).values()) for group in SEVERAL}
    for key in _keys(written):
        _check_key(key)
    config = cast(DictConfig, OmegaConf.merge(asdict(Settings()), written, {"chosen": names}))
    for group in SEVERAL:  # what ${problem} and ${method} give
        config[group] = "+".join(n if "${" in n else Path(n).stem for n in names[group])
    for key, value in changes.items():
        try:
            OmegaConf.update(config, key, value, merge=key == "cluster.factory")
        except (ValueError, TypeError, IndexError) as error:  # such as a name within a list
            raise InputError(f"cannot set {key}: {str(error).splitlines()[0]}") from None
    resolved = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    fields = cast(dict[str, Any], resolved)
    fields |= fields.pop("chosen")
    # These have no schema. The others are resolved, and must not be so a second time.
    params, factory = fields.pop("params"), fields["cluster"].pop("factory") or {}
    if not isinstance(factory, dict):
        raise InputError("cluster.factory takes keys, such as cluster.factory._target_=...")
    fields["solver"], axes = split_axes(fields["solver"])
    typed = OmegaConf.merge(OmegaConf.structured(Settings), _escaped(fields))
    settings = cast(Settings, OmegaConf.to_object(typed))
    settings.params, settings.cluster.factory = Written(params), factory
    schema = OmegaConf.structured(Options)
    settings.axes = {
        name: [cast(Any, OmegaConf.merge(schema, {name: value}))[name] for value in several]
        for name, several in axes.items()
    }
    return settings


def _escaped(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _escaped(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return list(map(_escaped, value))
    return syntax.escaped(value) if isinstance(value, str) else value
