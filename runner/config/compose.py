"""From key=value arguments to checked `Settings`.

1. `experiment.ConfigSet` puts the user's files and choices of options into Hydra's form.
2. Hydra composes them: our config.yaml with the chosen options, and then the user's files.
3. The values of the command line go on top.
4. Interpolations are resolved, and the dataclass `Settings` checks the types.

We call Hydra's `compose`, since `@hydra.main` writes files of its own and fails on Python 3.14.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, cast

from hydra import compose, initialize
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from problems.distributions import is_distribution
from problems.errors import InputError, nearest
from runner.config import syntax, values
from runner.config.experiment import GROUPS, LIST_GROUPS, ConfigSet
from runner.config.parameters import WrittenParams
from runner.config.settings import (
    CONF,
    Settings,
    expand_methods,
    expand_problems,
    group_options,
    load_plugins,
    split_axes,
)
from solvers.options import PRESETS, Options, meant


def _dotted_keys(content: dict[Any, Any]) -> list[str]:
    """Return the keys of the top two levels, as in `seed` and `solver.tol`."""
    keys = []
    for key, value in content.items():
        keys += [f"{key}.{name}" for name in value] if isinstance(value, dict) else [str(key)]
    return keys


KEYS = _dotted_keys(asdict(Settings()))
# What an option of these groups decides, even where it leaves the default value.
_DECIDED_BY_OPTION = {
    "starts": ["kind", "file"],
    "solver": [key for preset in PRESETS.values() for key in preset],
}


def settings_from(
    given: dict[str, str], config_dir: str | None = None, config_name: str | None = None
) -> Settings:
    """Return the checked settings for these arguments, and load the plug-ins that they name."""
    given = {"scenarios.source" if key == "scenarios" else key: text for key, text in given.items()}
    files, folders = _find_files(given, config_dir, config_name)
    choices = {
        key: text
        for key, text in given.items()
        if key in GROUPS or (key not in KEYS and group_options(key, folders))
    }
    changes = {key: _read_value(key, text) for key, text in given.items() if key not in choices}
    try:
        config = _compose(files, folders, choices)
        if files:
            _restore_chosen_options(config, folders, choices)
        settings = _to_settings(_resolve(config, changes))
    except OmegaConfBaseException as error:
        where = f" for {error.full_key}" if error.full_key else ""
        raise InputError(f"bad value{where}: {str(error).splitlines()[0]}") from None
    load_plugins(settings.plugins)
    settings.problem = expand_problems(settings.problem)
    settings.method = expand_methods(settings.method)
    settings.check()
    return settings


def _find_files(
    given: dict[str, str], config_dir: str | None, config_name: str | None
) -> tuple[list[Path], list[Path]]:
    """Return the user's top-level files in order, and the folders that may hold their groups.

    `experiment` is removed from `given` if it names a file and not an option of a group.
    """
    files, folders = [], []
    if config_dir or config_name:
        folder = Path(os.path.expanduser(config_dir or "."))
        if not folder.is_dir():
            raise InputError(f"the config folder {config_dir!r} does not exist")
        folders.append(folder)
        name = config_name or "config"
        files = list(filter(os.path.isfile, [folder / f"{name}.yaml", folder / name]))[:1]
        if config_name and not files:
            hint = nearest(name, group_options("", [folder]))
            raise InputError(f"there is no config {name!r} in {folder}; {hint}")
    name = syntax.unquoted(given.get("experiment", ""))
    if "experiment" in given and name not in group_options("experiment", folders):
        if not syntax.is_file(name):
            raise InputError(f"the experiment file {name!r} does not exist")
        del given["experiment"]
        files.append(Path(name).expanduser())
    return files, list(dict.fromkeys([*folders, *(file.parent for file in files)]))


def _read_value(key: str, text: str) -> Any:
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
    if key in KEYS or key.startswith(("params.", "cluster.factory.")):
        return
    with_prefix = [known for known in KEYS if known.endswith(f".{key}")]
    if with_prefix:
        hint = f"did you mean {with_prefix[0]!r}?"
    elif key.startswith("solver."):
        hint = meant(key.removeprefix("solver."), "solver.")
    else:
        hint = nearest(key, [*KEYS, *GROUPS, "experiment", "scenarios"])
    raise InputError(f"unknown key {key!r}; {hint}")


def _compose(files: list[Path], folders: list[Path], choices: dict[str, str]) -> DictConfig:
    """Merge our config.yaml and then the user's files, with these options of the groups."""
    configs = ConfigSet(folders)
    overrides = [configs.override(key, text) for key, text in choices.items() if key in GROUPS]
    users_groups = {key: text for key, text in choices.items() if key not in GROUPS}
    for group, text in users_groups.items():
        configs.add_content({}, group)  # Hydra must know the group even if the choice is []
        for name in syntax.names(text):
            configs.add_option(f"{group}/{name}")
    parts = [configs.add_file(file) for file in [CONF / "config.yaml", *files]]
    top = configs.add_content({"defaults": [*parts, "_self_", *overrides]})
    try:
        with _hydra_with(configs):
            config = _compose_adding_groups(top, users_groups)
    except RecursionError:
        raise InputError("the defaults lists include one another in a circle") from None
    except (HydraException, ValueError) as error:  # Hydra's ValueError is a bad defaults list
        raise InputError(_explain(error, configs)) from None
    OmegaConf.set_struct(config, False)
    unreadable = OmegaConf.select(config, "chosen.error")
    if unreadable is not None:
        raise configs.errors[unreadable]
    return config


@contextmanager
def _hydra_with(configs: ConfigSet) -> Iterator[None]:
    """Give Hydra these configs alone. Its state is global, and our caller may use Hydra too."""
    store, state = ConfigStore.instance(), GlobalHydra.instance()
    callers_configs, callers_hydra = store.repo, state.hydra
    state.clear()
    try:
        with initialize(config_path=None, version_base="1.3"):
            store.repo = {"hydra": callers_configs["hydra"]}
            for path, (content, package) in configs.configs.items():
                group, _, name = path.rpartition("/")
                store.store(name, content, group or None, package)
            yield
    finally:
        store.repo, GlobalHydra.instance().hydra = callers_configs, callers_hydra


def _compose_adding_groups(top: str, groups: dict[str, str]) -> DictConfig:
    """Call Hydra. It wants `+group=option` for a group that no defaults list mentions."""
    try:
        return compose(top, [f"{group}={option}" for group, option in groups.items()])
    except HydraException as error:
        absent = [group for group in groups if f"Could not override '{group}'" in str(error)]
        if not absent:
            raise
    marked = {f"+{group}" if group in absent else group: text for group, text in groups.items()}
    return _compose_adding_groups(top, marked)


def _explain(error: Exception, configs: ConfigSet) -> str:
    """Return Hydra's error as one line, in the user's own names."""
    message = str(error) or str(error.__cause__)
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        hint = nearest(name, group_options(group, configs.folders))
        reason = message.splitlines()[0].rstrip(".")
        message = f"{reason}, as there is no such YAML file; {hint}"
    message = re.sub(r"(In ')?equisweep_choice_\d+(': )?", "", message)
    return " ".join(configs.with_paths(message).split())


def _restore_chosen_options(
    config: DictConfig, folders: list[Path], choices: dict[str, str]
) -> None:
    """Make `solver=` and `starts=` on the command line beat single values in the user's files.

    Hydra merges the files after the options. A stored config.yaml sets every key, so without this
    step `solver=printed` would change nothing beside it.
    """
    chosen = {group: choices[group] for group in _DECIDED_BY_OPTION if group in choices}
    if not chosen:
        return
    without_files = _compose([], folders, chosen)
    for group in chosen:
        for key in _DECIDED_BY_OPTION[group]:
            config[group].pop(key, None)
        config[group].merge_with(without_files[group])


def _resolve(composed: DictConfig, changes: dict[str, Any]) -> dict[str, Any]:
    """Return every key's value: the defaults, the files and `changes`, then interpolated."""
    written = cast(dict[str, Any], OmegaConf.to_container(composed))
    chosen = written.pop("chosen", {})
    names = {group: list(dict.fromkeys(chosen.get(group, {}).values())) for group in LIST_GROUPS}
    for key in _dotted_keys(written):
        _check_key(key)
    config = cast(DictConfig, OmegaConf.merge(asdict(Settings()), written, {"chosen": names}))
    for group in LIST_GROUPS:  # what ${problem} and ${method} give, as in out=results/${problem}
        config[group] = "+".join(n if "${" in n else Path(n).stem for n in names[group])
    for key, value in changes.items():
        try:
            if _names_an_entry(config, key, value):
                config.params[key.removeprefix("params.")] = value
            else:
                OmegaConf.update(config, key, value, merge=key == "cluster.factory")
        except (ValueError, TypeError, IndexError) as error:  # such as a name within a list
            raise InputError(f"cannot set {key}: {str(error).splitlines()[0]}") from None
    resolved = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    fields = cast(dict[str, Any], resolved)
    fields |= fields.pop("chosen")
    return fields


def _names_an_entry(config: DictConfig, key: str, value: Any) -> bool:
    """Whether a key such as params.tax[coal] is kept as it is, for the model to look up.

    It is not if it only changes one number of a dictionary or list that the files hold.
    """
    if not re.fullmatch(r"params\.\w+\[[^\[\]]*\]", key):
        return False
    is_varied = isinstance(values.expanded(value), list) or is_distribution(value)
    held = OmegaConf.select(config, key, throw_on_resolution_failure=False)
    return is_varied or held is None or key.removeprefix("params.") in config.params


def _to_settings(fields: dict[str, Any]) -> Settings:
    """Check and convert the values by the schema. Parameters and the factory have none."""
    params = fields.pop("params")
    factory = fields["cluster"].pop("factory") or {}
    if not isinstance(factory, dict):
        raise InputError("cluster.factory takes keys, such as cluster.factory._target_=...")
    fields["solver"], axes = split_axes(fields["solver"])
    typed = OmegaConf.merge(OmegaConf.structured(Settings), _escape_all(fields))
    settings = cast(Settings, OmegaConf.to_object(typed))
    settings.params = WrittenParams(params)
    settings.cluster.factory = factory
    schema = OmegaConf.structured(Options)
    settings.axes = {
        name: [cast(Any, OmegaConf.merge(schema, {name: value}))[name] for value in several]
        for name, several in axes.items()
    }
    return settings


def _escape_all(value: Any) -> Any:
    """Protect text that is already resolved from being interpolated a second time."""
    if isinstance(value, dict):
        return {key: _escape_all(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return list(map(_escape_all, value))
    return syntax.escaped(value) if isinstance(value, str) else value
