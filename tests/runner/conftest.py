"""A real scheduler and workers, as processes on loopback, and a sweep to disturb."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest
from helpers import ENVIRONMENT, wait_until

LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]


class Processes:
    """Starts processes, each in a session of its own, and ends those sessions afterwards."""

    def __init__(self, folder):
        self.folder, self.started = folder, []

    def start(self, *arguments, **keywords):
        keywords = {"cwd": self.folder, "env": ENVIRONMENT, "text": True} | keywords
        command = [sys.executable, *map(str, arguments)]
        self.started.append(subprocess.Popen(command, start_new_session=True, **keywords))
        return self.started[-1]

    def sweep(self, *arguments, **keywords):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return self.start("-m", "runner", *arguments, **pipes, **keywords)

    def dask(self, *arguments, **keywords):
        home = self.folder / f"dask-{len(self.started)}"  # where none of the user's files are
        home.mkdir()
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        return self.start("-m", "dask", *arguments, *LOOPBACK, cwd=home, **quiet, **keywords)

    def scheduler(self, *arguments):
        file = self.folder / f"scheduler-{time.monotonic_ns()}.json"
        process = self.dask("scheduler", "--port", 0, "--scheduler-file", file, *arguments)
        wait_until(lambda: file.exists() and file.read_text().strip().endswith("}"))
        process.address = json.loads(file.read_text())["address"]
        return process

    def worker(self, scheduler, *arguments, **keywords):
        return self.dask(
            "worker", scheduler.address, "--nthreads", 1, "--no-nanny", *arguments, **keywords
        )

    def close(self):
        for process in self.started:
            with suppress(psutil.Error, ProcessLookupError):
                if process.poll() is None:
                    os.killpg(process.pid, signal.SIGKILL)
            process.communicate()


@pytest.fixture
def processes(tmp_path):
    started = Processes(tmp_path)
    yield started
    started.close()


@pytest.fixture(scope="module")
def module_processes(tmp_path_factory):
    started = Processes(tmp_path_factory.mktemp("cluster"))
    yield started
    started.close()
