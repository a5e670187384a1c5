"""Telling the user's code from that of libraries, so that errors show their line, not our stack."""

import traceback
from collections.abc import Sequence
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
    frames = list(traceback.extract_tb(error.__traceback__))
    if isinstance(error, SyntaxError) and error.filename:
        frames.append(traceback.FrameSummary(error.filename, error.lineno, "", line=error.text))
    return text + users_line(frames)


def users_line(frames: Sequence[traceback.FrameSummary]) -> str:
    """Return " (model.py, line 3: its text)" for the innermost frame of the user's, or else ""."""
    for frame in reversed(frames):
        if not is_library(frame.filename) and Path(frame.filename).suffix == ".py":
            source = f": {frame.line.strip()[:200]}" if frame.line else ""
            return f" ({Path(frame.filename).name}, line {frame.lineno}{source})"
    return ""
