"""Telling the user's code from that of libraries, so that errors show their line, not our stack."""

import traceback
from functools import cache
from pathlib import Path

_HOME = Path(__file__).resolve().parent.parent
PACKAGES = ("equisweep", "problems", "solvers", "runner")
_OURS = [_HOME / package for package in PACKAGES]
_STANDARD = Path(traceback.__file__).resolve().parent


@cache
def is_library(filename: str | None) -> bool:
    """Whether this file belongs to Python, to an installed package or to us."""
    if filename is None or filename.startswith("<frozen"):
        return True
    path = Path(filename).resolve()
    if path.name.startswith("<"):
        return False
    installed = {"site-packages", "dist-packages"} & set(path.parts)
    return bool(installed) or any(path.is_relative_to(root) for root in [_STANDARD, *_OURS])


def describe(error: BaseException) -> str:
    """Return an exception as one line, with the last line of the user's code that it passed."""
    text = error.msg if isinstance(error, SyntaxError) else str(error)
    text = " ".join(f"{type(error).__name__}: {text}".split())[:500].removesuffix(":")
    places = [(f.filename, f.lineno, f.line) for f in traceback.extract_tb(error.__traceback__)]
    if isinstance(error, SyntaxError) and error.filename:
        places.append((error.filename, error.lineno, error.text))
    for filename, number, line in reversed(places):
        if not is_library(filename) and Path(filename).suffix == ".py":
            source = f": {line.strip()[:200]}" if line else ""
            return f"{text} ({Path(filename).name}, line {number}{source})"
    return text
