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

from problems.origins import describe
from runner.execution.worker import jobs, watchdog

PR_SET_PDEATHSIG = 1


def serve() -> None:
    jobs.scratch = Path(sys.argv[1])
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
                reply = True, getattr(jobs, function)(*arguments)
            except BaseException as error:
                reply = False, describe(error)
            pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
            replies.flush()
    shutil.rmtree(jobs.scratch, ignore_errors=True)
    os._exit(0)  # the model may have left threads behind
