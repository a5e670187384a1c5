"""Trying again after a failure that may pass: a busy object store, or an open file on Windows."""

import os
import random
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from os import PathLike
from typing import TypeVar

Value = TypeVar("Value")

PAUSES = (0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4, 12.8, 12.8, 12.8)  # mean seconds between tries
FEW_PAUSES = PAUSES[:5]


def retried(
    action: Callable[[], Value], may_pass: Callable[[Exception], bool], pauses: Sequence[float]
) -> Value:
    """Return `action()`, which must do no harm if it is done twice. Its last error is raised."""
    for pause in pauses:
        try:
            return action()
        except Exception as error:
            if not may_pass(error):
                raise
        # Workers that have failed together should not come back together.
        time.sleep(pause * random.SystemRandom().uniform(0.5, 1.5))
    return action()


def replace_file(source: str | PathLike[str], target: str | PathLike[str]) -> None:
    _once_closed(lambda: os.replace(source, target))


def remove_file(path: str | PathLike[str]) -> None:
    """Remove a file, if it is there."""
    with suppress(FileNotFoundError):
        _once_closed(lambda: os.remove(path))


def _once_closed(action: Callable[[], None]) -> None:
    """Windows refuses to replace or remove a file while a reader has it open, so wait there."""
    pauses = PAUSES if sys.platform == "win32" else ()
    retried(action, lambda error: isinstance(error, PermissionError), pauses)
