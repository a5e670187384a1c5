"""The Dask task. It takes and returns bytes, so that a worker itself never runs a user's code."""

import hashlib
import platform
import threading
from functools import cache

from runner import __version__
from runner.sandbox.process import HOME, PACKAGES, Failure, Sandbox

Outcome = tuple[str, bytes | str]  # "done" and the result, or a kind of failure and its message

_sandboxes: dict[tuple[str, int], Sandbox] = {}  # by sweep and thread: none outlives its sweep
_ended: set[str] = set()


@cache
def identity() -> tuple[str, str]:
    """This equisweep, down to its source code, and this Python."""
    code = hashlib.sha256()
    for package in PACKAGES:
        for path in sorted((HOME / package).rglob("*.py"), key=lambda path: path.parts):
            code.update(path.read_bytes().replace(b"\r\n", b"\n"))
    python = ".".join(platform.python_version_tuple()[:2])
    return f"equisweep {__version__} (source {code.hexdigest()[:8]})", f"Python {python}"


def load(sweep: str, expected: list[str], payload: bytes) -> Outcome:
    """Whether this worker can load a method."""
    if reason := _unfit(sweep, expected):
        return "unfit", reason
    try:
        _sandbox(sweep).call("load", payload, suspect="it")
    except Failure as failure:
        return "unprepared", failure.message
    return "done", b""


def run(sweep: str, expected: list[str], payload: bytes, limit: float, suspect: str) -> Outcome:
    """Solve a chunk."""
    if reason := _unfit(sweep, expected):
        return "unfit", reason
    sandbox = _sandbox(sweep)
    try:
        sandbox.call("prepare", payload, suspect=suspect)
    except Failure as failure:
        return "unprepared", failure.message
    try:
        return "done", sandbox.call("solve", limit, suspect=suspect)
    except Failure as failure:
        raised = failure.kind in ("exception", "interrupt")
        return "model_error" if raised else failure.kind, failure.message


def _unfit(sweep: str, expected: list[str]) -> str | None:
    for wanted, found in zip(expected, identity(), strict=False):
        if wanted != found:
            return f"a worker has {found}, but this machine has {wanted}"
    return "the sweep has ended" if sweep in _ended else None


def _sandbox(sweep: str) -> Sandbox:
    key = sweep, threading.get_ident()
    return _sandboxes.setdefault(key, Sandbox("runner.execution.worker.solving"))


def end(sweep: str) -> None:
    """Stop this sweep's processes, busy or not."""
    _ended.add(sweep)
    for key in [key for key in list(_sandboxes) if key[0] == sweep]:
        _sandboxes.pop(key).close()
