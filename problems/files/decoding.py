"""A user's file as text."""

from pathlib import Path

from problems.errors import InputError


def read_text(path: Path) -> str:
    """By its byte-order mark, or else in the first of these encodings that fits all its bytes."""
    from bs4.dammit import UnicodeDammit  # slow to import

    encodings = ["utf-8", "windows-1252", "latin-1"]
    text = UnicodeDammit(path.read_bytes(), user_encodings=encodings).unicode_markup or ""
    if "\0" in text or text.startswith("PK\x03\x04"):
        raise InputError("it is not a text file; save it as CSV or YAML")
    return text
