"""Names and paths as users write them, which Hydra's grammar would misread or refuse."""

import os
import re
import sys
from dataclasses import fields
from difflib import get_close_matches

from problems.errors import InputError
from runner.config.settings import Settings

PATH_KEYS = ["out", "starts.file", "scenarios.source", "cluster.address"]
PATH_KEYS += ["cluster.tls_ca_file", "cluster.tls_cert", "cluster.tls_key"]
NAME_KEYS = ["problem", "method", "starts", "plugins", "experiment"]  # names or files

_TOP_KEYS = [field.name for field in fields(Settings)]
# What follows "${" in an interpolation: a relative key, a resolver such as oc.env:, or a key.
_KNOWN = rf"\s*(?:\.|[\w.]+:|(?:{'|'.join(_TOP_KEYS)})\b)"
TOKEN = re.compile(r"""\\.|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|.""", re.DOTALL)


def names(text: str) -> list[str]:
    """The entries of `a`, `a,b` or `[a,b]`."""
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
    """Text in which OmegaConf sees no ${interpolation}."""
    return re.sub(rf"(\\*)\$\{{{followed_by}", r"\1\1\\${", text)


def read_path(path: str) -> str:
    """A path for OmegaConf. In it, ${...} is text if it names no key, or if the path exists."""
    if os.path.exists(os.path.expanduser(path)):
        return escaped(path)
    for name in re.findall(rf"\$\{{(?!{_KNOWN})([^}}]*)", path):
        if close := get_close_matches(name.partition(".")[0], _TOP_KEYS, 1):
            raise InputError(f"${{{name}}} in {path} names no key; did you mean {close[0]!r}?")
        print(f"note: ${{{name}}} names no key, and stays in the path {path}", file=sys.stderr)
    return escaped(path, f"(?!{_KNOWN})")


def written_path(path: str) -> str:
    """What `read_path` reads back as this path."""
    return path if os.path.exists(os.path.expanduser(path)) else escaped(path, f"(?={_KNOWN})")
