"""A user's YAML file. YAML gives its structure, and the command line's grammar its values."""

from pathlib import Path
from typing import Any

import yaml

from problems.errors import InputError
from problems.files.decoding import read_text
from runner.config import syntax, values

MAX_BYTES = 2**22
MAX_ENTRIES = 500_000  # with YAML's aliases written out
MAX_DEPTH = values.MAX_DEPTH + 2  # the file's own levels, as in params: {name: value}
_VERBATIM = {
    "defaults",
    "solver",
    "cluster",
    "scenarios",
    *syntax.NAME_KEYS,
}  # keys that hold names


class _Loader(yaml.SafeLoader):
    """Tags each scalar as plain or quoted, and guesses no type."""

    depth = 0

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        return ("plain" if implicit[0] else "quoted") if kind is yaml.ScalarNode else "nested"

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.depth += 1
        _check_depth(self.depth - 1)
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node


def text_of(path: Path) -> str:
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"it is larger than {MAX_BYTES >> 20} MB")
    return read_text(path)


def parse(text: str, package: str = "") -> dict[Any, Any]:
    """The file's keys, as it writes them. `package` is the key under which they will stand."""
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


def nested(content: dict[Any, Any], levels: int = 2) -> dict[Any, Any]:
    """With dotted keys such as `solver.tol` written out, in the top levels."""
    tree: dict[Any, Any] = {}
    for key, value in content.items():
        value = nested(value, levels - 1) if levels > 1 and isinstance(value, dict) else value
        first, *rest = str(key).split(".")
        _check_depth(len(rest))
        for name in reversed(rest):
            value = {name: value}
        _add(tree, first, value, str(key))
    return tree


def _add(tree: dict[Any, Any], name: Any, value: Any, key: str) -> None:
    if name not in tree:
        tree[name] = value
    elif isinstance(tree[name], dict) and isinstance(value, dict):
        for inner, entry in value.items():
            _add(tree[name], inner, entry, f"{name}.{inner}")
    else:
        raise InputError(f"the key {key} is given twice")


def _value(node: yaml.Node, key: str) -> Any:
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
    if node.tag == "quoted" and not (
        key.startswith(("params.", "solver.")) and text.startswith("range(")
    ):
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
    pending, seen = [(root, 0)], 0
    while pending:
        (node, depth), seen = pending.pop(), seen + 1
        _check_depth(depth)  # again, since an alias may lead deeper, or to itself
        if seen + len(pending) > MAX_ENTRIES:
            raise InputError(f"it has more than {MAX_ENTRIES:,} entries")
        if isinstance(node, yaml.MappingNode):
            pending += [(entry, depth + 1) for _, entry in node.value]
        elif isinstance(node, yaml.SequenceNode):
            pending += [(entry, depth + 1) for entry in node.value]


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"a value is nested more than {values.MAX_DEPTH} levels deep")
