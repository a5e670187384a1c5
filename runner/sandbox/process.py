"""A child process that runs functions for us, so that its death is a result and not our own."""

import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

HOME = Path(__file__).resolve().parents[2]
PACKAGES = ("equisweep", "problems", "solvers", "runner")
ONE_THREAD = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# Dask has glibc hand freed memory back at once, which makes every NumPy temporary a page fault.
ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": str(2**27), "MALLOC_MMAP_THRESHOLD_": str(2**24)}
INTERRUPTED = (-signal.SIGINT, 0xC000013A)  # exit codes, on POSIX and on Windows
TIMEOUT = "Timeout ("  # how faulthandler, and our watchdog, begin their last words


Kind = Literal["crashed", "time_limit", "exception", "interrupt", "worn"]


class Failure(Exception):
    """A call did not return. A process is "worn" if a fresh one may do better, as after a leak."""

    def __init__(self, kind: Kind, message: str) -> None:
        super().__init__(kind, message)
        self.kind, self.message = kind, message


class Sandbox:
    """Calls the functions of one module, which only its process imports.

    That process starts when first needed, and again after a death.
    """

    def __init__(self, module: str) -> None:
        self.module = module
        self.process: subprocess.Popen[bytes] | None = None
        self.scratch = Path()
        self.closed = False
        self._memory: set[str] = set()

    def call(self, function: str, *arguments: Any, suspect: str = "") -> Any:
        """Raises Failure. A crash or a hang is blamed on the `suspect`, or else on the model."""
        self.memory()
        assert self.process and self.process.stdin and self.process.stdout
        process, requests, replies = self.process, self.process.stdin, self.process.stdout
        try:
            pickle.dump((f"{self.module}:{function}", arguments), requests, pickle.HIGHEST_PROTOCOL)
            requests.flush()
            failure, value = pickle.load(replies)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            raise self._cause_of_death(process, suspect) from None
        if failure:
            raise Failure(failure, value)
        return value

    def memory(self) -> set[str]:
        """For the caller's notes on the present process, which is started if need be."""
        if self.process is None or self.process.poll() is not None:
            self._start()
        return self._memory

    def close(self) -> None:
        """May be called from another thread, to end a call."""
        self.closed = True
        self.stop()

    def _start(self) -> None:
        self.stop()
        if self.closed:
            raise Failure("crashed", "the sweep has ended")
        self._memory = set()
        self.scratch = Path(tempfile.mkdtemp(prefix="equisweep-"))
        path = [str(HOME), *(os.path.abspath(entry) for entry in sys.path)]
        code = (
            "import signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); "
            "sys.path[:] = sys.argv[2:]; "
            "from runner.sandbox import child; child.serve()"
        )
        with (self.scratch / "log").open("ab") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-c", code, str(self.scratch), *path],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env=os.environ | ALLOCATOR | dict.fromkeys(ONE_THREAD, "1"),
                # Ctrl-C is for the sweep to handle. Windows takes only the second of these.
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )

    def stop(self) -> None:
        """The next call starts a new process."""
        process, self.process = self.process, None
        if process is not None:
            if os.name == "posix" and process.poll() is None:
                with suppress(OSError):
                    os.killpg(process.pid, signal.SIGKILL)  # with whatever the model has started
            process.kill()
            process.wait()
            for pipe in (process.stdin, process.stdout):
                with suppress(OSError):
                    pipe.close()  # type: ignore[union-attr]
            shutil.rmtree(self.scratch, ignore_errors=True)

    def _cause_of_death(self, process: "subprocess.Popen[bytes]", suspect: str) -> Failure:
        words = ""
        with suppress(subprocess.TimeoutExpired, OSError):
            process.wait(5)
            with (self.scratch / "log").open("rb") as log:
                log.seek(max(0, log.seek(0, os.SEEK_END) - 20_000))
                words = log.read().decode(errors="replace")
        frames = re.findall(rf'File "{re.escape(str(self.scratch))}.*[/\\](.+)", line (\d+)', words)
        where = " ({}, line {})".format(*frames[0]) if frames else ""
        self.stop()
        if TIMEOUT in words:
            suspect = suspect or "a call of F"
            return Failure("time_limit", f"{suspect} did not return within the time limit{where}")
        code = process.returncode
        if code in INTERRUPTED:
            return Failure("interrupt", "its process was interrupted")
        cause = f"exit code {code}" if code >= 0 else f"signal {-code}, {signal.strsignal(-code)}"
        return Failure(
            "crashed", f"{suspect or 'the model'} crashed its process with {cause}{where}"
        )
