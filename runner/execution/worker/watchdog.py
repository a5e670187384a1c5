"""Ends the sandbox's process when one call of the model's code does not return.

A thread looks at the main thread's stack a few times a second, which costs the solver nothing per
call. If it keeps finding the same call, it ends the process. C code that holds the GIL would starve
that thread, so the thread also keeps postponing a faulthandler timer, which needs no GIL.
"""

import faulthandler
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from runner.execution.worker.sandbox import TIMEOUT

TICK = 0.1
SHORTEST = 1.0  # a shorter limit would mistake a busy machine for a hang
GRACE = 2.0  # before the timer steps in for the thread
IDLE = 120.0  # seconds without a call after which we take the sweep for dead

_lock = threading.Lock()
_limit: float | None = None
_idle_since: float | None = None


def start() -> None:
    threading.Thread(target=_watch, args=(os.getppid(),), daemon=True).start()


@contextmanager
def watching(limit: float) -> Iterator[None]:
    global _limit
    with _lock:
        _limit = min(max(limit, SHORTEST), 1e9)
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


def _watch(parent: int) -> None:
    seen, ticks = None, 0
    while True:
        time.sleep(TICK)
        since = _idle_since
        if os.getppid() != parent or (since is not None and time.monotonic() - since > IDLE):
            os._exit(0)
        with _lock:
            call = None if _limit is None else _current_call()
            seen, ticks = call, ticks + 1 if call is not None and call == seen else 0
            if _limit is not None:
                if ticks * TICK >= _limit:
                    os.write(2, TIMEOUT.encode())
                    faulthandler.dump_traceback()
                    os._exit(1)
                faulthandler.dump_traceback_later(_limit + GRACE, exit=True)


def _current_call() -> tuple[FrameType, FrameType | None] | None:
    """The innermost frame of ours, and the one that it called. None during an import of ours."""
    frame, callee = sys._current_frames().get(threading.main_thread().ident or 0), None
    while frame is not None:
        if str(frame.f_globals.get("__package__")).split(".")[0] in (
            "problems",
            "solvers",
            "runner",
        ):
            importing = callee is not None and "importlib" in callee.f_code.co_filename
            return None if importing else (frame, callee)
        frame, callee = frame.f_back, frame
    return None
