"""Ends the sandbox's process when one call of a user's code does not return.

A thread looks at the main thread's stack a few times a second, which costs the solver nothing per
call. If it keeps finding the same call, it ends the process. C code that holds the GIL would starve
that thread, so the thread also keeps postponing a faulthandler timer, which needs no GIL.

An outside method calls back into our code, which stops it at the time limit with an exception. It
may swallow that, so the outermost frame of the user's is watched too, with a little more patience.
"""

import faulthandler
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from problems.origins import is_library
from runner.sandbox.process import PACKAGES, TIMEOUT

TICK = 0.1
SHORTEST = 1.0  # a shorter limit would mistake a busy machine for a hang
GRACE = 2.0  # before the timer steps in for the thread
IDLE = 120.0  # seconds without a call after which we take the sweep for dead

_lock = threading.Lock()
_limit: float | None = None
_calls_back = False
_idle_since: float | None = None


def start() -> None:
    threading.Thread(target=_watch, args=(os.getppid(),), daemon=True).start()


@contextmanager
def watching(limit: float, calls_back: bool = False) -> Iterator[None]:
    """With `calls_back`, the limit also holds for a call that keeps calling our code."""
    global _limit, _calls_back
    with _lock:
        _limit, _calls_back = min(max(limit, SHORTEST), 1e9), calls_back
        faulthandler.dump_traceback_later(_limit + GRACE, exit=True)
    try:
        yield
    finally:
        with _lock:
            _limit = None
            faulthandler.cancel_dump_traceback_later()


@contextmanager
def idle() -> Iterator[None]:
    global _idle_since
    _idle_since = time.monotonic()
    try:
        yield
    finally:
        _idle_since = None


class _Streak:
    """For how long the same thing has been seen at every tick."""

    def __init__(self) -> None:
        self.seen: object = None
        self.ticks = 0

    def seconds(self, found: object) -> float:
        self.ticks = self.ticks + 1 if found is not None and found == self.seen else 0
        self.seen = found
        return self.ticks * TICK


def _watch(parent: int) -> None:
    inner, outer = _Streak(), _Streak()
    while True:
        time.sleep(TICK)
        since = _idle_since
        if os.getppid() != parent or (since is not None and time.monotonic() - since > IDLE):
            os._exit(0)
        with _lock:
            stack = [] if _limit is None else _stack()
            entry = _entry(stack) if _calls_back else None
            stuck = max(inner.seconds(_last_call(stack)), outer.seconds(entry) - GRACE)
            if _limit is not None:
                if stuck >= _limit:
                    os.write(2, TIMEOUT.encode())
                    faulthandler.dump_traceback()
                    os._exit(1)
                faulthandler.dump_traceback_later(_limit + GRACE, exit=True)


def _stack() -> list[FrameType]:
    """The main thread's frames, innermost first, without the command that started the process."""
    frame, frames = sys._current_frames().get(threading.main_thread().ident or 0), []
    while frame is not None:
        frames.append(frame)
        frame = frame.f_back
    return frames[:-1]


def _last_call(stack: list[FrameType]) -> tuple[FrameType, FrameType | None] | None:
    """The innermost frame of ours, and the one that it called. None during an import of ours."""
    for frame, callee in zip(stack, [None, *stack], strict=False):
        if str(frame.f_globals.get("__package__")).split(".")[0] in PACKAGES:
            importing = callee is not None and "importlib" in callee.f_code.co_filename
            return None if importing else (frame, callee)
    return None


def _entry(stack: list[FrameType]) -> FrameType | None:
    """The outermost frame of the user's."""
    return next((f for f in reversed(stack) if not is_library(f.f_code.co_filename)), None)
