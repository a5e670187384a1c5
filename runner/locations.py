"""Where results are kept: a Path on a disk, or an s3:// address.

An address stays a string, because Path would turn its two slashes into one.
"""

import os
import re
from os import PathLike
from pathlib import Path

from problems.errors import InputError

Location = Path | str
SECRET_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")
SHORTEST_SECRET = 12  # a shorter key is a dummy, and may well be an ordinary word
# Also s3:/ with one slash, which is what becomes of an address that has been through Path.
ADDRESS = re.compile(r"(s3(?=:/)|[a-z][a-z0-9]+(?=://)):/+(.*)", re.IGNORECASE | re.DOTALL)


def as_location(name: str | PathLike[str]) -> Location:
    """Return what the user wrote as a Path, or as a checked s3:// address. Raises InputError."""
    found = ADDRESS.fullmatch(os.fspath(name))
    if not found:
        return Path(os.path.expanduser(name))
    scheme, rest = found.groups()
    if scheme.lower() != "s3":
        raise InputError(f"results go to a folder or to s3://, not to {scheme}://")
    parts = [part for part in rest.split("/") if part]
    if not parts or not re.fullmatch(r"[\w.-]+", parts[0]) or re.search(r"[?@]", rest):
        raise InputError("write s3://BUCKET/FOLDER, with keys and endpoint in the AWS_* variables")
    if {".", ".."} & set(parts):
        raise InputError("an s3:// address has no . or .. in it")
    return "s3://" + "/".join(parts)


def inside(folder: Location, name: str) -> Location:
    return folder / name if isinstance(folder, Path) else f"{folder}/{name}".rstrip("/")


def absolute(folder: Location) -> Location:
    return Path(os.path.abspath(folder)) if isinstance(folder, Path) else folder


def redacted(text: str) -> str:
    """Return the text without any of the object store's keys."""
    for name in SECRET_VARIABLES:
        secret = os.environ.get(name, "")
        if len(secret) >= SHORTEST_SECRET:
            text = text.replace(secret, f"<{name}>")
    return text
