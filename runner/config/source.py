"""Hydra's source of configs: the YAML files of a folder, and configs that exist in no file.

Hydra follows the `defaults` lists and merges. We only parse the files, and turn a choice such as
`method: [a, b]` into the override that Hydra wants. Hydra knows a config by a plain name, so a path
or a made-up config gets an alias.
"""

import hashlib
import json
import os
import re
from pathlib import Path
from typing import Any

from hydra.core.object_type import ObjectType
from hydra.plugins.config_source import ConfigResult, ConfigSource
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from problems.errors import InputError
from problems.validation import nearest
from runner.config import choices, experiment, syntax
from runner.config.choices import CONF
from solvers.options import PRESETS

GROUPS = ("problem", "method", "starts", "solver", "cluster")
SEVERAL = ("problem", "method")  # Hydra replaces lists, so their names collect under `chosen`
_ALIASES: dict[str, Any] = {}


def alias(content: Any) -> str:
    """A plain name that stands for a path, a list of folders, or a whole config."""
    name = "alias_" + hashlib.sha256(json.dumps(content).encode()).hexdigest()[:16]
    _ALIASES[name] = content
    return name


def readable(message: str) -> str:
    """One of Hydra's messages, with paths in place of their aliases."""
    return re.sub(r"alias_\w{16}", lambda match: str(_ALIASES.get(match[0], match[0])), message)


def option(group: str, choice: Any, folders: list[Path], beside: Path | None = None) -> Any:
    """Hydra's option, or list of options, for what the user chose in one of our groups."""
    named = choice if isinstance(choice, list) else syntax.names(located(choice, beside))
    names = [located(name, beside) for name in named]
    if group in SEVERAL:
        own = choices.options(group, folders)
        return list(dict.fromkeys(name if name in own else _chosen(group, name) for name in names))
    known = choices.options(group, [*folders, CONF])
    if group == "starts" and isinstance(choice, str) and len(names) > 1 and Path(choice).suffix:
        names = [syntax.unquoted(choice)]  # a file with a comma in its name
    if not names:
        raise InputError(f"no {group} is named; {nearest('', known)}")
    if len(names) > 1:
        raise InputError(f"{group} takes one value; add -m to run one sweep for each")
    if names[0] in known:
        return names[0]
    if group == "starts":
        file = syntax.read_path(str(choices.starts(names[0]).file))
        return alias({"starts": {"kind": "file", "file": file}})
    raise InputError(f"unknown {group} {names[0]!r}; {nearest(names[0], known)}")


def located(name: Any, beside: Path | None) -> str:
    """A file named in a YAML file is looked for beside it first."""
    name = "" if name is None else str(name)
    file = Path(name) if beside is None else beside / name
    return str(file) if beside and file.suffix and os.path.isfile(file) else name


def _chosen(group: str, name: str) -> str:
    return alias({"chosen": {group: {alias(name): syntax.read_path(name)}}})


class Source(ConfigSource):
    """The user's folders, in order, and then ours."""

    def __init__(self, provider: str, path: str) -> None:
        super().__init__(provider, path)
        self.folders = [Path(folder) for folder in _ALIASES[self.path]]

    @staticmethod
    def scheme() -> str:
        return "equisweep"

    def available(self) -> bool:
        return True

    def is_group(self, config_path: str) -> bool:
        return any(os.path.isdir(folder / config_path) for folder in [*self.folders, CONF])

    def is_config(self, config_path: str) -> bool:
        return self._find(config_path) is not None

    def load_config(self, config_path: str) -> ConfigResult:
        found = self._find(config_path)
        header: dict[str, str | None] = {"package": "_global_"}
        try:
            if isinstance(found, Path):
                found, header = self._read(found, config_path.rpartition("/")[0])
            config = OmegaConf.create(found)
        except (InputError, OmegaConfBaseException) as error:
            raise InputError(f"{self._find(config_path)}: {str(error).splitlines()[0]}") from None
        return ConfigResult(self.provider, self.full_path(), config, header)

    def _find(self, config_path: str) -> Any:
        """The file of this config, or its content, or None."""
        group, _, name = config_path.removesuffix(".yaml").rpartition("/")
        if (content := _ALIASES.get(name)) is not None:
            return Path(content) if isinstance(content, str) else content
        for folder in [*self.folders, CONF]:
            if os.path.isfile(file := folder / group / f"{name}.yaml"):
                return file
        if group in SEVERAL:  # checked later, when the plug-ins are known
            return _ALIASES[_chosen(group, name)]
        presets = {f"preset_{preset}": changes for preset, changes in PRESETS.items()}
        return {"solver": presets[name]} if group == "solver" and name in presets else None

    def _read(self, file: Path, group: str) -> tuple[dict[Any, Any], dict[str, str | None]]:
        text = experiment.text_of(file)
        declared = re.match(r"(?:\s*#.*\n)*?\s*#\s*@package +(\S+)", text)
        header = {"package": declared[1] if declared else None}
        package = (header["package"] or group.replace("/", ".")).removeprefix("_global_")
        content = experiment.parse(text, package.lstrip("."))
        if file.is_relative_to(CONF):
            return content, header
        if package in SEVERAL and content.keys() - {"defaults"}:
            raise InputError("its first line must be # @package _global_")
        if "hydra" in content:
            raise InputError("the key hydra has no effect here; name the results folder with out")
        if any(key.partition(".")[0] == "chosen" for key in content) and not package:
            raise InputError("unknown key 'chosen'")
        entries = content.pop("defaults", None) or []
        if not isinstance(entries, list):
            raise InputError("defaults must be a list")
        defaults = [new for entry in entries for new in self._default(entry, file, group)]
        defaults += ["_self_"] * ("_self_" not in defaults)
        for key in GROUPS if not package else ():
            if key in content and not isinstance(content[key], dict):
                at = defaults.index("_self_")
                defaults[at:at] = self._choice(key, content.pop(key), file, group)
        if content.get("params", {}) is None:
            del content["params"]
        if not package and not isinstance(content.get("scenarios", {}), dict):
            table = syntax.read_path(located(content.pop("scenarios"), file.parent))
            content["scenarios.source"] = table or None
        if not package and "plugins" in content:
            named = content["plugins"]
            named = named if isinstance(named, list) else syntax.names(located(named, file.parent))
            content["plugins"] = [syntax.read_path(located(n, file.parent)) for n in named]
        return {"defaults": defaults} | experiment.nested(content, 1 if package else 2), header

    def _default(self, entry: Any, file: Path, group: str) -> list[Any]:
        """An entry of a user's defaults list, as Hydra needs it below our own."""
        if isinstance(entry, dict) and len(entry) == 1:
            ((key, choice),) = entry.items()
            name = key.removeprefix("override ").strip(" /")
            if name in GROUPS:
                return self._choice(name, choice, file, group)
            if all(
                isinstance(c, str | None) for c in (choice if type(choice) is list else [choice])
            ):
                return [entry]
        if not isinstance(entry, str):
            raise InputError(f"defaults takes a file's name or group: option, not {entry!r}")
        if group in SEVERAL and entry != "_self_":
            return self._choice(group, entry, file, group)
        if not group and ("/" not in entry or entry.startswith(".")):
            for beside in (file.parent / f"{entry}.yaml", file.parent / entry):
                if os.path.isfile(beside) and (entry != "config" or beside != file):
                    return [alias(os.path.normpath(beside))]
        if entry in ("config", "/config") and not group:
            return []  # ours, which every file extends
        return [entry]

    def _choice(self, key: str, choice: Any, file: Path, group: str) -> list[str]:
        """Entries of a defaults list that make this choice. As for values, the last one wins."""
        chosen = option(key, choice, self.folders, file.parent)
        if key != group:
            return ["/" + alias({"defaults": [{f"override /{key}": chosen}]})]
        return chosen if isinstance(chosen, list) else [chosen]  # an option made of others

    def list(self, config_path: str, results_filter: ObjectType | None) -> Any:
        return choices.options(config_path, [*self.folders, CONF])
