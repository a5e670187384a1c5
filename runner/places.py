"""Where results are: a path, or a text that begins with s3://, which a Path would mangle."""

import os
import re
from os import PathLike
from pathlib import Path

from problems.errors import InputError

Place = Path | str
_SECRETS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")


def place(name: str | PathLike[str]) -> Place:
    found = re.fullmatch(r"(s3(?=:/)|[a-z][a-z0-9]+(?=://)):/+(.*)", os.fspath(name), re.I | re.S)
    if not found:
        return Path(os.path.expanduser(name))
    if found[1].lower() != "s3":
        raise InputError(f"results go to a folder or to s3://, not to {found[1]}://")
    parts = [part for part in found[2].split("/") if part]
    if not parts or not re.fullmatch(r"[\w.-]+", parts[0]) or re.search(r"[?@]", found[2]):
        raise InputError("write s3://BUCKET/FOLDER, with keys and endpoint in the AWS_* variables")
    if {".", ".."} & set(parts):
        raise InputError("an s3:// address has no . or .. in it")
    return "s3://" + "/".join(parts)


def inside(folder: Place, name: str) -> Place:
    return folder / name if isinstance(folder, Path) else f"{folder}/{name}".rstrip("/")


def absolute(folder: Place) -> Place:
    return Path(os.path.abspath(folder)) if isinstance(folder, Path) else folder


def redacted(text: str) -> str:
    """Without the store's keys. A short one is a dummy, and may well be a word of the text."""
    for name in _SECRETS:
        if len(secret := os.environ.get(name, "")) >= 12:
            text = text.replace(secret, f"<{name}>")
    return text
