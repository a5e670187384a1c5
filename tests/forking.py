"""Sandboxes that are forked from a server which has done their imports, and so start at once.

Each is still a new process that runs the real `child.serve`. Tests that run the command line in a
process of its own, or that start Dask's own commands, launch sandboxes as the product does.
"""

import multiprocessing
import os
import signal
import subprocess
from functools import cache
from multiprocessing import forkserver
from unittest.mock import patch

import numpy as np
from helpers import ROOT

from runner.shipping import child, sandbox

CONTEXT = multiprocessing.get_context("forkserver")
PRELOADED = [__name__, sandbox.INSPECTING, sandbox.SOLVING, "equisweep", "pandas", "scipy.linalg"]


def install():
    CONTEXT.set_forkserver_preload(PRELOADED)
    sandbox.launch = ForkedProcess


class ForkedProcess:
    """As much of `subprocess.Popen` as a sandbox uses."""

    def __init__(self, module, scratch):
        requests, to_child = CONTEXT.Pipe(duplex=False)
        from_child, replies = CONTEXT.Pipe(duplex=False)
        with requests, to_child, from_child, replies:
            arguments = module, scratch, requests, replies, dict(os.environ)
            self.process = CONTEXT.Process(target=_serve, args=arguments, daemon=True)
            _start_server()
            self.process.start()
            self.stdin = os.fdopen(os.dup(to_child.fileno()), "wb")
            self.stdout = os.fdopen(os.dup(from_child.fileno()), "rb")
        self.pid, self.kill = self.process.pid, self.process.kill

    def poll(self):
        return self.process.exitcode

    returncode = property(poll)

    def wait(self, timeout=None):
        self.process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("the sandbox", timeout)


@cache
def _start_server():
    """The server ignores our sys.path, so it is told through its environment."""
    with patch.dict(os.environ, PYTHONPATH=os.pathsep.join(map(str, [ROOT, ROOT / "tests"]))):
        forkserver.ensure_running()


def _serve(module, scratch, requests, replies, environment):
    os.setsid()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ.clear()
    os.environ.update(environment)
    np.random.seed()
    os.dup2(requests.fileno(), 0)
    os.dup2(replies.fileno(), 1)
    os.dup2(os.open(scratch / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND), 2)
    child.serve(module, str(scratch), str(os.getppid()))
