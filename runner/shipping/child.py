"""The program of a sandbox's process: it answers calls, and ends itself if one of them hangs.

A watchdog thread looks at the main thread's stack ten times a second, which costs the solver
nothing per call of F. If it keeps finding the same call of the user's code, it ends the process.
C code that holds the GIL would starve that thread, so the thread also keeps postponing a
faulthandler timer, which needs no GIL to fire.

An outside method calls back into our code, which stops it at the time limit with an exception. The
method may swallow that, so its outermost frame is watched too, with a little more patience.
"""

import ctypes
import faulthandler
import os
import pickle
import shutil
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from pkgutil import resolve_name
from types import FrameType
from typing import Any

from problems.tracebacks import describe, is_library
from runner.shipping.sandbox import PACKAGES, TIMEOUT_MARK, FailureKind

TICK_SECONDS = 0.1
SHORTEST_LIMIT = 1.0  # a shorter one would mistake a busy machine for a hang
LONGEST_LIMIT = 1e9  # faulthandler takes no infinity
GRACE_SECONDS = 2.0  # before the timer steps in for the thread
PR_SET_PDEATHSIG = 1  # Linux's request for a signal when the parent dies

scratch = Path()  # a folder that lasts as long as this process

_lock = threading.Lock()
_limit: float | None = None
_calls_back = False


def serve(module: str, folder: str, parent: str) -> None:
    """Answer the parent's calls of the module's functions, until the process `parent` goes."""
    global scratch
    scratch = Path(folder)
    # Move our pipes aside, so that the model may print, or read its input, without touching them.
    requests = os.fdopen(os.dup(0), "rb")
    replies = os.fdopen(os.dup(1), "wb")
    nothing = os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, 0)
    os.dup2(nothing, 1)
    faulthandler.enable()
    if sys.platform == "linux":  # die with the parent, even inside C code that holds the GIL
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    threading.Thread(target=_watch, args=(int(parent),), daemon=True).start()
    with suppress(Exception):  # the first call will meet the error again, and report it
        resolve_name(f"{module}:")
    with suppress(EOFError, OSError):
        while True:
            function, arguments = pickle.load(requests)
            os.ftruncate(2, 0)  # the log is to explain only the present call
            pickle.dump(_reply(function, arguments), replies, pickle.HIGHEST_PROTOCOL)
            replies.flush()
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)  # the model may have left threads behind


def _reply(function: str, arguments: tuple[Any, ...]) -> tuple[FailureKind | None, Any]:
    """Return None and the function's value, or else a kind of failure and its message."""
    try:
        return None, resolve_name(function)(*arguments)
    except MemoryError as error:
        return "exhausted", describe(error)
    except KeyboardInterrupt as error:
        return "interrupt", describe(error)
    except BaseException as error:
        return "exception", describe(error)


@contextmanager
def time_limit(limit: float, calls_back: bool = False) -> Iterator[None]:
    """Within this block, end the process if one call of a user's code takes `limit` seconds.

    With `calls_back`, the limit also holds for a call that keeps calling our code.
    """
    global _limit, _calls_back
    with _lock:
        _limit = min(max(limit, SHORTEST_LIMIT), LONGEST_LIMIT)
        _calls_back = calls_back
        faulthandler.dump_traceback_later(_limit + GRACE_SECONDS, exit=True)
    try:
        yield
    finally:
        with _lock:
            _limit = None
            faulthandler.cancel_dump_traceback_later()


class _Streak:
    """Measures for how long the same thing has been seen at every tick."""

    def __init__(self) -> None:
        self.seen: object = None
        self.ticks = 0

    def seconds(self, found: object) -> float:
        self.ticks = self.ticks + 1 if found is not None and found == self.seen else 0
        self.seen = found
        return self.ticks * TICK_SECONDS


def _watch(parent: int) -> None:
    inner, outer = _Streak(), _Streak()
    while True:
        time.sleep(TICK_SECONDS)
        if _has_ended(parent):
            os._exit(0)
        with _lock:
            stack = [] if _limit is None else _stack()
            entry = _outermost_user_frame(stack) if _calls_back else None
            stuck = max(inner.seconds(_innermost_call(stack)), outer.seconds(entry) - GRACE_SECONDS)
            if _limit is not None:
                if stuck >= _limit:
                    os.write(2, TIMEOUT_MARK.encode())
                    faulthandler.dump_traceback()
                    os._exit(1)
                faulthandler.dump_traceback_later(_limit + GRACE_SECONDS, exit=True)


def _has_ended(parent: int) -> bool:
    if sys.platform == "win32":  # where an orphan keeps its parent's id
        import psutil

        return not psutil.pid_exists(parent)
    return os.getppid() != parent


def _stack() -> list[FrameType]:
    """The main thread's frames, innermost first, without the command that started the process."""
    frame = sys._current_frames().get(threading.main_thread().ident or 0)
    frames = []
    while frame is not None:
        frames.append(frame)
        frame = frame.f_back
    return frames[:-1]


def _innermost_call(stack: list[FrameType]) -> tuple[FrameType, FrameType | None] | None:
    """Return our innermost frame, and the frame that it called; or None while we import."""
    for frame, callee in zip(stack, [None, *stack], strict=False):
        if str(frame.f_globals.get("__package__")).split(".")[0] in PACKAGES:
            importing = callee is not None and "importlib" in callee.f_code.co_filename
            return None if importing else (frame, callee)
    return None


def _outermost_user_frame(stack: list[FrameType]) -> FrameType | None:
    return next((f for f in reversed(stack) if not is_library(f.f_code.co_filename)), None)
