"""A user's YAML files, read and turned into ordinary Hydra configs.

Our files allow more than Hydra's do:

- Values follow the grammar of the command line (see `values`), and keys may be dotted.
- A file may lie anywhere, and the files that it names are looked for beside it first.
- `method: [a, b]` chooses options of a group, like `override /method: [a, b]` in Hydra.
- A problem or a method needs no YAML file to be an option of its group.

`parse` reads one file. `ConfigSet` removes those differences from all the files of a command,
once, so that Hydra can then compose them with no extension of ours.
"""

import os
import re
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from problems.errors import InputError, nearest
from problems.files.text import read_text
from runner.config import syntax, values
from runner.config.settings import CONF, group_options, start_source
from solvers.options import PRESETS

MAX_BYTES = 2**22
MAX_ENTRIES = 500_000  # with YAML's aliases written out
MAX_DEPTH = values.MAX_DEPTH + 2  # the file's own levels, as in params: {name: value}

GROUPS = ("problem", "method", "starts", "solver", "cluster")
# The groups that take several options. A merge replaces lists but joins dictionaries, so each
# chosen name is an entry of the dictionary `chosen.problem` or `chosen.method`.
LIST_GROUPS = ("problem", "method")

# Keys that hold names, which stay as they are written.
_VERBATIM = {"defaults", "solver", "cluster", "scenarios", *syntax.NAME_KEYS}
# conf/solver/*.yaml refer to these, so that the values are written only in solvers/options.py.
_PRESET_OPTIONS = {f"solver/preset_{name}": changes for name, changes in PRESETS.items()}
_PACKAGE_HEADER = re.compile(r"(?:\s*#.*\n)*?\s*#\s*@package +(\S+)")


class _Loader(yaml.SafeLoader):
    """Tags each scalar as plain or quoted, where YAML's own loader would guess its type."""

    depth = 0

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        return ("plain" if implicit[0] else "quoted") if kind is yaml.ScalarNode else "nested"

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.depth += 1
        _check_depth(self.depth - 1)
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node


def parse(text: str, package: str = "") -> dict[Any, Any]:
    """Return the content of a YAML file. `package` is the key under which Hydra will put it."""
    try:
        root = yaml.compose(text, _Loader)
        if root is None or not root.value:
            raise InputError("it is empty; write lines of the form key: value")
        if not isinstance(root, yaml.MappingNode):
            raise InputError("it must hold lines of the form key: value")
        _check_size(root)
        return _mapping(root, package)
    except yaml.YAMLError as error:
        reason = " ".join(str(error).replace('in "<unicode string>", ', "at ").split())
        hint = "; within [] or {}, quote an interpolation" * ("${" in reason)
        raise InputError(f"it is not valid YAML: {reason}{hint}") from None


def _nest_dotted_keys(content: dict[Any, Any], levels: int = 2) -> dict[Any, Any]:
    """Turn `solver.tol: 1` into `solver: {tol: 1}`, in the top `levels` levels only."""
    tree: dict[Any, Any] = {}
    for key, value in content.items():
        value = (
            _nest_dotted_keys(value, levels - 1)
            if levels > 1 and isinstance(value, dict)
            else value
        )
        first, *rest = re.split(r"\.(?![^\[]*\])", str(key))  # not within a [label]
        _check_depth(len(rest))
        for name in reversed(rest):
            value = {name: value}
        _insert(tree, first, value, str(key))
    return tree


def _insert(tree: dict[Any, Any], name: Any, value: Any, key: str) -> None:
    """Set `tree[name]`, joining dictionaries. `key` is the full name, for the message."""
    if name not in tree:
        tree[name] = value
    elif isinstance(tree[name], dict) and isinstance(value, dict):
        for inner, entry in value.items():
            _insert(tree[name], inner, entry, f"{name}.{inner}")
    else:
        raise InputError(f"the key {key} is given twice")


def _value(node: yaml.Node, key: str) -> Any:
    """Return the value of a YAML node that stands under the dotted `key`."""
    if isinstance(node, yaml.MappingNode):
        return _mapping(node, key)
    if isinstance(node, yaml.SequenceNode):
        return [_value(entry, key) for entry in node.value]
    text = node.value
    if node.tag not in ("plain", "quoted"):  # such as !!str
        try:
            return yaml.SafeLoader("").construct_object(node)
        except (ValueError, KeyError, AttributeError):
            raise InputError(f"{text!r} does not suit its tag {node.tag}") from None
    if node.tag == "plain" and text in ("", "~", "null", "Null", "NULL"):
        return None
    if key in _VERBATIM or key.startswith("defaults."):
        return text
    if key in syntax.PATH_KEYS:
        return syntax.read_path(text)
    # Within YAML's [] or {} a range has to be quoted, so its quotes do not make it text.
    is_range = key.startswith(("params.", "solver.")) and text.startswith("range(")
    if node.tag == "quoted" and not is_range:
        return text
    try:
        return values.read(key, text)
    except values.NotInGrammar:
        return text
    except InputError as error:
        hint = "; within [] or {}, quote a range" * (text.count("(") > text.count(")"))
        raise InputError(f"line {node.start_mark.line + 1}: {error}{hint}") from None


def _mapping(node: yaml.Node, key: str) -> dict[Any, Any]:
    own: dict[Any, Any] = {}
    merged: dict[Any, Any] = {}
    for name_node, entry in node.value:
        name, line = name_node.value, name_node.start_mark.line + 1
        if not isinstance(name, str):
            raise InputError(f"line {line}: a key must be a name")
        if name == "<<":  # YAML's merge: the earlier source wins, and the mapping's own keys too
            for source in entry.value if isinstance(entry, yaml.SequenceNode) else [entry]:
                if not isinstance(source, yaml.MappingNode):
                    raise InputError(f"line {line}: << takes lines of the form key: value")
                merged = _mapping(source, key) | merged
            continue
        inner = f"{key}.{name}".lstrip(".")
        if "." in key and isinstance(typed := _value(name_node, key), int | float):
            name = typed  # within a value, as in {2030: 1.5}
        if name in own:
            raise InputError(f"line {line}: the key {inner} is given twice")
        own[name] = _value(entry, inner)
    return merged | own


def _check_size(root: yaml.Node) -> None:
    """Count the entries with aliases written out: a few lines can stand for billions."""
    pending, seen = [(root, 0)], 0
    while pending:
        node, depth = pending.pop()
        seen += 1
        _check_depth(depth)  # again, since an alias may lead deeper, or to itself
        if seen + len(pending) > MAX_ENTRIES:
            raise InputError(
                f"it has more than {MAX_ENTRIES:,} entries; put long tables in a CSV file"
            )
        if isinstance(node, yaml.MappingNode):
            pending += [(entry, depth + 1) for _, entry in node.value]
        elif isinstance(node, yaml.SequenceNode):
            pending += [(entry, depth + 1) for entry in node.value]


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"a value is nested more than {values.MAX_DEPTH} levels deep")


class ConfigSet:
    """The configs that one command may need, in the form that Hydra expects.

    Adding a config also adds those that its defaults list names. Groups are looked for in the
    user's `folders`, in order, and then in conf/.
    """

    def __init__(self, folders: list[Path]) -> None:
        self.folders = folders
        # By Hydra's name, such as solver/tight: the content, and the package from its header.
        self.configs: dict[str, tuple[DictConfig, str | None]] = {}
        # Hydra cannot take a path as a name, so files outside any group are numbered.
        self.files: dict[Path, str] = {}
        self.errors: list[InputError] = []  # of options that cannot be read; see `add_option`

    def add_file(self, file: Path) -> str:
        """Add a file that belongs to no group, and return its name."""
        if file not in self.files:
            self.files[file] = f"equisweep_file_{len(self.files)}"
            self._add_from_file(self.files[file], file, group="")
        return self.files[file]

    def add_option(self, path: str) -> None:
        """Add the config that Hydra knows as `group/name`, if there is one."""
        path = path.removesuffix(".yaml").strip("/")
        if path in self.configs:
            return
        group, _, name = path.rpartition("/")
        candidates = (folder / group / f"{name}.yaml" for folder in [*self.folders, CONF])
        file = next(filter(os.path.isfile, candidates), None)
        if file is not None:
            try:
                self._add_from_file(path, file, group)
            except InputError as error:
                # A later choice may replace this option, so the error counts only if Hydra uses it.
                self._store(path, {"chosen": {"error": len(self.errors)}})
                self.errors.append(error)
        elif group in LIST_GROUPS:  # the name is checked later, when the plug-ins are known
            self._store(path, {"chosen": {group: {path: name}}})
        elif path in _PRESET_OPTIONS:
            self._store(path, {"solver": _PRESET_OPTIONS[path]})

    def add_content(self, content: dict[str, Any], group: str = "") -> str:
        """Add a config that is in no file, and return its name within the group."""
        name = f"equisweep_choice_{len(self.configs)}"
        self._store(f"{group}/{name}".lstrip("/"), content)
        return name

    def choose(self, group: str, choice: Any, beside: Path | None = None) -> list[str]:
        """Add what the user chose in one of `GROUPS`, and return the names of those options.

        `choice` is a list of names or files, or the text of one. Only `LIST_GROUPS` take several.
        """
        written = choice if isinstance(choice, list) else syntax.names(_locate(choice, beside))
        names = [_locate(name, beside) for name in written]
        if group in LIST_GROUPS:
            return [self._choose_member(group, name) for name in dict.fromkeys(names)]

        known = group_options(group, [*self.folders, CONF])
        if group == "starts" and isinstance(choice, str) and len(names) > 1 and Path(choice).suffix:
            names = [syntax.unquoted(choice)]  # a file with a comma in its name
        if not names:
            raise InputError(f"no {group} is named; {nearest('', known)}")
        if len(names) > 1:
            raise InputError(f"{group} takes one value; add -m to run one sweep for each")
        if names[0] in known:
            self.add_option(f"{group}/{names[0]}")
            return names
        if group == "starts":
            file = syntax.read_path(str(start_source(names[0]).file))
            return [self.add_content({"starts": {"kind": "file", "file": file}}, group)]
        raise InputError(f"unknown {group} {names[0]!r}; {nearest(names[0], known)}")

    def override(self, group: str, choice: Any, beside: Path | None = None) -> dict[str, Any]:
        """Return the entry of a defaults list that makes this choice in one of `GROUPS`."""
        options = self.choose(group, choice, beside)
        return {f"override /{group}": options if group in LIST_GROUPS else options[0]}

    def with_paths(self, message: str) -> str:
        """Return one of Hydra's messages, with each numbered file called by its path."""
        paths = {name: str(file) for file, name in self.files.items()}
        return re.sub(r"equisweep_file_\d+", lambda name: paths.get(name[0], name[0]), message)

    def _store(self, path: str, content: dict[Any, Any], package: str | None = "_global_") -> None:
        self.configs[path] = OmegaConf.create(content), package

    def _choose_member(self, group: str, name: str) -> str:
        if name in group_options(group, self.folders):
            self.add_option(f"{group}/{name}")
            return name
        entry = {str(len(self.configs)): syntax.read_path(name)}  # any key of its own will do
        return self.add_content({"chosen": {group: entry}}, group)

    def _add_from_file(self, path: str, file: Path, group: str) -> None:
        self._store(path, {})  # so that files which include each other are read once
        try:
            if file.stat().st_size > MAX_BYTES:
                raise InputError(f"it is larger than {MAX_BYTES >> 20} MB")
            text = read_text(file)
            header = _PACKAGE_HEADER.match(text)
            declared = header[1] if header else None
            package = (declared or group.replace("/", ".")).removeprefix("_global_")
            content = parse(text, package.lstrip("."))
            if file.is_relative_to(CONF):  # ours are in Hydra's form already
                for entry in content.get("defaults", []):
                    self._add_named_by(entry, group)
            else:
                content = self._normalise(content, file, group, package)
            self._store(path, content, declared)
        except (InputError, OmegaConfBaseException) as error:
            raise InputError(f"{file}: {str(error).splitlines()[0]}") from None

    def _normalise(
        self, content: dict[Any, Any], file: Path, group: str, package: str
    ) -> dict[Any, Any]:
        """Return a user's file in Hydra's form. An empty `package` means the top level."""
        if package in LIST_GROUPS and content.keys() - {"defaults"}:
            raise InputError("its first line must be # @package _global_")
        if "hydra" in content:
            raise InputError("the key hydra has no effect here; name the results folder with out")
        if not package and any(key.partition(".")[0] == "chosen" for key in content):
            raise InputError("unknown key 'chosen'")
        entries = content.pop("defaults", None) or []
        if not isinstance(entries, list):
            raise InputError("defaults must be a list, as in defaults: [base]")

        defaults = [new for entry in entries for new in self._entries(entry, file, group)]
        if "_self_" not in defaults:
            defaults.append("_self_")
        if content.get("params", {}) is None:
            del content["params"]
        if not package:
            for key in GROUPS:
                if key in content and not isinstance(content[key], dict):
                    at = defaults.index("_self_")
                    defaults[at:at] = self._choice_entries(key, content.pop(key), file, group)
            _locate_tables_and_plugins(content, file.parent)
        return {"defaults": defaults} | _nest_dotted_keys(content, 1 if package else 2)

    def _entries(self, entry: Any, file: Path, group: str) -> list[Any]:
        """Return Hydra's form of one entry of a user's defaults list, and add what it names."""
        if isinstance(entry, dict) and len(entry) == 1:
            ((key, choice),) = entry.items()
            named_group = key.removeprefix("override ").strip(" /")
            if named_group in GROUPS:
                return self._choice_entries(named_group, choice, file, group)
            options = choice if isinstance(choice, list) else [choice]
            if all(isinstance(option, str | None) for option in options):
                self._add_named_by(entry, group)
                return [entry]
        if not isinstance(entry, str):
            raise InputError(f"defaults takes a file's name or group: option, not {entry!r}")
        if entry == "_self_":
            return [entry]
        if group in LIST_GROUPS:
            return self._choice_entries(group, entry, file, group)
        if not group and ("/" not in entry or entry.startswith(".")):
            for beside in (file.parent / f"{entry}.yaml", file.parent / entry):
                if os.path.isfile(beside) and (entry != "config" or beside != file):
                    return [self.add_file(Path(os.path.normpath(beside)))]
        if not group and entry in ("config", "/config"):
            return []  # our config.yaml, which every file extends anyway
        self._add_named_by(entry, group)
        return [entry]

    def _choice_entries(self, key: str, choice: Any, file: Path, group: str) -> list[str]:
        """Return the entries by which a file in `group` makes a choice in the group `key`."""
        if key == group:  # an option that is made of other options
            return self.choose(key, choice, file.parent)
        # In a config of its own, an override obeys the order of the list, as values do: the last
        # one wins. In this file's list it would beat those of every file that this one includes.
        return ["/" + self.add_content({"defaults": [self.override(key, choice, file.parent)]})]

    def _add_named_by(self, entry: str | dict[str, Any], group: str) -> None:
        """Add the configs that an entry names: `path@package`, or `group@package: options`."""
        if isinstance(entry, str):
            target, _, choice = entry.partition("@")[0].rpartition("/")
            is_absolute = entry.startswith("/")
        else:
            ((key, choice),) = entry.items()
            target = key.partition("@")[0].split(" ")[-1]  # after "override" or "optional"
            is_absolute = target.startswith("/")
        target = (target if is_absolute else f"{group}/{target}").strip("/")
        for option in choice if isinstance(choice, list) else [choice]:
            if option is None:
                continue
            undecided = option == "???" or "${" in option  # only Hydra knows which it will be
            for name in group_options(target, [*self.folders, CONF]) if undecided else [option]:
                self.add_option(f"{target}/{name}")


def _locate(name: Any, beside: Path | None) -> str:
    """Return the path of the file `name` in the folder `beside`, or the name if there is none."""
    name = "" if name is None else str(name)
    if beside is not None and Path(name).suffix and os.path.isfile(beside / name):
        return str(beside / name)
    return name


def _locate_tables_and_plugins(content: dict[Any, Any], beside: Path) -> None:
    """Rewrite the keys `scenarios` and `plugins` of a file that lies in the folder `beside`."""
    if not isinstance(content.get("scenarios", {}), dict):
        source = syntax.read_path(_locate(content.pop("scenarios"), beside))
        content["scenarios.source"] = source or None
    if "plugins" in content:
        named = content["plugins"]
        if not isinstance(named, list):
            named = syntax.names(_locate(named, beside))
        content["plugins"] = [syntax.read_path(_locate(name, beside)) for name in named]
