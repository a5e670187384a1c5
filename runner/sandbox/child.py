"""The sandbox's own process: it answers calls on its standard streams until its parent goes."""

import ctypes
import faulthandler
import os
import pickle
import shutil
import signal
import sys
from contextlib import suppress
from pathlib import Path
from pkgutil import resolve_name

from problems.origins import describe
from runner.sandbox import watchdog

PR_SET_PDEATHSIG = 1

scratch = Path()  # a folder that lasts as long as this process


def serve() -> None:
    global scratch
    scratch = Path(sys.argv[1])
    # The model may print, or read its input, without touching our pipes.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nothing = os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, 0)
    os.dup2(nothing, 1)
    faulthandler.enable()
    if sys.platform == "linux":  # die with the parent, even inside C code that holds the GIL
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    watchdog.start()
    with suppress(EOFError, OSError):
        while True:
            with watchdog.idle():
                function, arguments = pickle.load(requests)
            os.ftruncate(2, 0)
            try:
                reply: tuple[str, object] = "", resolve_name(function)(*arguments)
            except BaseException as error:
                kind = "worn" if isinstance(error, MemoryError) else "exception"
                kind = "interrupt" if isinstance(error, KeyboardInterrupt) else kind
                reply = kind, describe(error)
            pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
            replies.flush()
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)  # the model may have left threads behind
