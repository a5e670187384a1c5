"""Settings as text: key=value arguments, lists of names, paths, and the printed YAML.

Names and paths never go through Hydra's grammar, which refuses `données (1).py` and reads the
folder `1e3` as a number. They do go through OmegaConf, to which `${...}` is an interpolation, so
this module also decides where that is meant and where it must be escaped.
"""

import os
import re
import sys
from collections.abc import Iterable
from dataclasses import asdict, fields
from difflib import get_close_matches
from typing import Any

import yaml

from problems.errors import InputError, nearest
from runner.config.parameters import plain
from runner.config.settings import Settings
from runner.locations import redacted

# Keys whose value is a path or an address, and keys whose value is a list of names or files.
PATH_KEYS = ["out", "starts.file", "scenarios.source", "cluster.address"]
PATH_KEYS += ["cluster.tls_ca_file", "cluster.tls_cert", "cluster.tls_key"]
NAME_KEYS = ["problem", "method", "starts", "plugins", "experiment"]

# An escaped character, a whole quoted text, or any other single character.
TOKEN = re.compile(r"""\\.|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|.""", re.DOTALL)

_TOP_KEYS = [field.name for field in fields(Settings)]
# What follows "${" in a real interpolation: a relative key, a resolver such as oc.env:, or a key.
_INTERPOLATED = rf"\s*(?:\.|[\w.]+:|(?:{'|'.join(_TOP_KEYS)})\b)"
# Text that is read back as the same text even without quotes.
_PLAIN_WORD = re.compile(r"(?!(true|false|null|inf|nan)\Z)[a-z_][\w./-]*", re.IGNORECASE)


def pairs(arguments: list[str], commands: Iterable[str] = ()) -> dict[str, str]:
    """Return key=value arguments as a dictionary. Hydra's prefixes + and ++ are ignored.

    A word with no "=" is refused, with a hint if it looks like one of `commands`.
    """
    found: dict[str, str] = {}
    for argument in arguments:
        key, equals, value = argument.lstrip("+").partition("=")
        if argument.startswith("-"):
            raise InputError(f"unknown flag {argument!r}; see equisweep --help")
        if not equals or not key:
            if commands:
                hint = nearest(argument, commands)
                raise InputError(f"{argument!r} is neither key=value nor a command; {hint}")
            raise InputError(f"{argument!r} is not key=value; write a setting as in seed=1")
        if key in found and found[key] != value:
            raise InputError(f'{key} is given twice; for several values write "{key}=[a,b]"')
        found[key] = value
    return found


def names(text: str) -> list[str]:
    """Return the entries of `a`, `a,b` or `[a,b]`. The path of an existing file is one entry."""
    if is_file(text):
        return [text]
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
    return [unquoted(entry.strip()) for entry in split(text) if entry.strip()]


def is_file(text: str) -> bool:
    return os.path.isfile(os.path.expanduser(text))


def unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text


def split(text: str) -> list[str]:
    """Split at the commas outside brackets and quotes."""
    parts, depth = [""], 0
    for token in TOKEN.findall(text):
        depth += (token in ("[", "(", "{")) - (token in ("]", ")", "}"))
        if token == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return parts


def escaped(text: str, followed_by: str = "") -> str:
    """Escape each `${` (only before the pattern `followed_by`), so that OmegaConf keeps it."""
    return re.sub(rf"(\\*)\$\{{{followed_by}", r"\1\1\\${", text)


def read_path(path: str) -> str:
    """Prepare a user's path for OmegaConf.

    `${...}` is interpolated, unless it names no key or a path of that very spelling exists.
    """
    if os.path.exists(os.path.expanduser(path)):
        return escaped(path)
    for name in re.findall(rf"\$\{{(?!{_INTERPOLATED})([^}}]*)", path):
        if close := get_close_matches(name.partition(".")[0], _TOP_KEYS, 1):
            raise InputError(f"${{{name}}} in {path} names no key; did you mean {close[0]!r}?")
        print(f"note: ${{{name}}} names no key, and stays in the path {path}", file=sys.stderr)
    return escaped(path, f"(?!{_INTERPOLATED})")


def written_path(path: str) -> str:
    """Return the text that `read_path` reads back as this path."""
    return (
        path if os.path.exists(os.path.expanduser(path)) else escaped(path, f"(?={_INTERPOLATED})")
    )


class _Dumper(yaml.SafeDumper):
    """Quotes all text but plain words, since YAML's idea of a number is not Hydra's."""

    def represent_str(self, data: str) -> yaml.ScalarNode:
        style = None if _PLAIN_WORD.fullmatch(data) else "'" if data.isprintable() else '"'
        return self.represent_scalar("tag:yaml.org,2002:str", data, style)

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        """Text such as 'range(3)' needs its tag !!str, or it would be read as a range."""
        if kind is yaml.ScalarNode and value.startswith("range("):
            return None
        return super().resolve(kind, value, implicit)


_Dumper.add_representer(str, _Dumper.represent_str)


def to_yaml(settings: Settings) -> str:
    """Return the settings as an experiment file that reads back to the same settings."""
    content = asdict(settings)
    content["solver"] |= content.pop("axes")
    content = _for_printing("", content)
    return redacted(yaml.dump(content, Dumper=_Dumper, sort_keys=False, allow_unicode=True))


def _for_printing(key: str, value: Any) -> Any:
    """Return the value of `key` in YAML's own types, with any `${` in its text escaped."""
    if isinstance(value, dict):
        printed = {}
        for name, entry in value.items():
            is_number = type(name) in (int, float, bool)
            inner_key = f"{key}.{name}".lstrip(".")
            printed[name if is_number else str(name)] = _for_printing(inner_key, entry)
        return printed
    if not isinstance(value, list):
        value = plain(value)
    if isinstance(value, list):
        return [_for_printing(key, entry) for entry in value]
    if not isinstance(value, str):
        return value
    is_path = key in PATH_KEYS or key in NAME_KEYS
    return written_path(str(value)) if is_path else escaped(str(value))
