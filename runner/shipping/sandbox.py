"""A child process that runs a user's code for us, so that a crash or a hang is only an exception.

We exchange pickles with the child over its standard input and output. Its standard error goes to a
file, from which we learn the cause and the place of its death. `child` is the other side.
"""

import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

SOURCE_ROOT = Path(__file__).resolve().parents[2]
PACKAGES = ("equisweep", "problems", "solvers", "runner")
# The modules whose functions we call in sandboxes.
INSPECTING, SOLVING = "runner.planning.sandboxed", "runner.execution.solving"
# Runs should not depend on the order of a set. This is the seed that Dask gives its workers.
HASH_SEED = {"PYTHONHASHSEED": "6640"}
# A sweep has a process for each core already.
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# Dask has glibc hand freed memory back at once, which makes every NumPy temporary a page fault.
ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": str(2**27), "MALLOC_MMAP_THRESHOLD_": str(2**24)}
# Ctrl-C on POSIX and on Windows, and the signal that a queue sends to each process of a job.
INTERRUPT_CODES = (-signal.SIGINT, 0xC000013A, -signal.SIGTERM)
TIMEOUT_MARK = "Timeout ("  # faulthandler and the watchdog write this before they end the process
LOG_TAIL_BYTES = 20_000  # enough for the stack that a dying process writes
EXIT_SECONDS = 5.0  # for a process that has closed its pipe to finish dying

FailureKind = Literal["crashed", "time_limit", "exception", "interrupt", "exhausted"]


class SandboxError(Exception):
    """A call in the sandbox did not return.

    The kind "exhausted" means that the process ran out of memory or the like, so a fresh one may
    do better.
    """

    def __init__(self, kind: FailureKind, message: str) -> None:
        super().__init__(kind, message)
        self.kind = kind
        self.message = message


class Sandbox:
    """Calls the functions of one module in a child process. Only the child imports that module.

    The process starts when it is first needed, and again after it has died.
    """

    def __init__(self, module: str) -> None:
        self.module = module
        self.process: subprocess.Popen[bytes] | None = None
        self.scratch = Path()  # the process's temporary folder
        self.closed = False
        self.calls = 0  # that the present process has been given
        self._sent: set[str] = set()

    def call(self, function: str, *arguments: Any, suspect: str = "", restart: bool = True) -> Any:
        """Return `function(*arguments)`, or raise SandboxError.

        A crash or a hang is blamed on the `suspect`, or else on the model. A call that relies on
        the one before it passes `restart=False`, so that a death in between counts as a crash.
        """
        process = self.process if self.process and not restart else self._live_process()
        assert process.stdin and process.stdout
        self.calls += 1
        try:
            request = f"{self.module}:{function}", arguments
            pickle.dump(request, process.stdin, pickle.HIGHEST_PROTOCOL)
            process.stdin.flush()
            failure, value = pickle.load(process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            raise self._cause_of_death(process, suspect) from None
        if failure:
            raise SandboxError(failure, value)
        return value

    def start(self) -> None:
        """Start the process now, so that it imports its module while we do other work."""
        self._live_process()

    def not_yet_sent(self, inputs: Mapping[str, bytes]) -> dict[str, bytes]:
        """Return the inputs that the present process lacks. The caller must send them next."""
        self._live_process()
        new = {name: content for name, content in inputs.items() if name not in self._sent}
        self._sent.update(new)
        return new

    def stop(self) -> None:
        """End the process, and any that it has started. The next call starts a new one."""
        process, self.process = self.process, None
        if process is None:
            return
        if os.name == "posix" and process.poll() is None:
            with suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL)
        process.kill()
        process.wait()
        for pipe in filter(None, (process.stdin, process.stdout)):
            with suppress(OSError):
                pipe.close()
        shutil.rmtree(self.scratch, ignore_errors=True)

    def close(self) -> None:
        """Stop for good. Another thread may do this to end a call."""
        self.closed = True
        self.stop()

    def _live_process(self) -> "subprocess.Popen[bytes]":
        process = self.process
        if process is not None and process.poll() is None:
            return process
        self.stop()
        if self.closed:
            raise SandboxError("crashed", "the sweep has ended")
        self.calls = 0
        self._sent = set()
        self.scratch = Path(tempfile.mkdtemp(prefix="equisweep-"))
        process = self.process = launch(self.module, self.scratch)
        return process

    def _cause_of_death(self, process: "subprocess.Popen[bytes]", suspect: str) -> SandboxError:
        tail = ""
        with suppress(subprocess.TimeoutExpired, OSError):
            process.wait(EXIT_SECONDS)
            with (self.scratch / "log").open("rb") as log:
                log.seek(max(0, log.seek(0, os.SEEK_END) - LOG_TAIL_BYTES))
                tail = log.read().decode(errors="replace")
        # The user's files are unpacked in the scratch folder, and the innermost frame comes first.
        frames = re.findall(rf'File "{re.escape(str(self.scratch))}.*[/\\](.+)", line (\d+)', tail)
        where = " ({}, line {})".format(*frames[0]) if frames else ""
        self.stop()
        if TIMEOUT_MARK in tail:
            message = f"{suspect or 'a call of F'} did not return within the time limit{where}"
            return SandboxError("time_limit", message)
        code = process.returncode
        if code in INTERRUPT_CODES:
            return SandboxError("interrupt", "its process was interrupted")
        cause = f"exit code {code}" if code >= 0 else f"signal {-code}, {signal.strsignal(-code)}"
        message = f"{suspect or 'the model'} crashed its process with {cause}{where}"
        return SandboxError("crashed", message)


def launch(module: str, scratch: Path) -> "subprocess.Popen[bytes]":
    """Start a process that serves calls of the module's functions."""
    search_path = [str(SOURCE_ROOT), *(os.path.abspath(entry) for entry in sys.path)]
    program = (
        "import signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); "
        "sys.path[:] = sys.argv[4:]; "
        "from runner.shipping import child; child.serve(*sys.argv[1:4])"
    )
    defaults = HASH_SEED if module == SOLVING else {}
    with (scratch / "log").open("ab") as log:
        return subprocess.Popen(
            [sys.executable, "-c", program, module, str(scratch), str(os.getpid()), *search_path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            env=defaults | dict(os.environ) | ALLOCATOR | dict.fromkeys(THREAD_VARIABLES, "1"),
            # These keep Ctrl-C from the child, on POSIX and on Windows. The sweep handles it.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )


_spares: dict[str, Sandbox] = {}  # by module: started early, and not yet claimed


@contextmanager
def spare(module: str) -> Iterator[None]:
    """Start a sandbox for `claim` to hand out. If it is unclaimed after this block, stop it."""
    sandbox = claim(module)
    sandbox.start()
    _spares[module] = sandbox
    try:
        yield
    finally:
        claim(module).close()


def claim(module: str) -> Sandbox:
    """Return a sandbox that has had no call: the spare one if there is one, or else a new one."""
    return _spares.pop(module, None) or Sandbox(module)


def stop_spares() -> None:
    """Free the memory of the spare sandboxes, once it is clear that none will be claimed."""
    for module in list(_spares):
        claim(module).close()
