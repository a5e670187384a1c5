"""The Dask task. It takes and returns bytes, so that a worker itself never runs a user's code."""

import hashlib
import platform
import threading
from functools import cache

from runner import __version__
from runner.execution.worker.sandbox import HOME, Failure, Sandbox

_sandboxes: dict[tuple[str, int], Sandbox] = {}  # by sweep and thread: none outlives its sweep
_ended: set[str] = set()


@cache
def identity() -> tuple[str, str]:
    """This equisweep, down to its source code, and this Python."""
    code = hashlib.sha256()
    for package in ("problems", "solvers", "runner"):
        for path in sorted((HOME / package).rglob("*.py"), key=lambda path: path.parts):
            code.update(path.read_bytes().replace(b"\r\n", b"\n"))
    python = ".".join(platform.python_version_tuple()[:2])
    return f"equisweep {__version__} (source {code.hexdigest()[:8]})", f"Python {python}"


def run(sweep: str, expected: list[str], payload: bytes, limit: float) -> tuple[str, bytes | str]:
    """("done", the result), or the kind of failure and its message."""
    for wanted, found in zip(expected, identity(), strict=False):
        if wanted != found:
            return "unfit", f"a worker has {found}, but this machine has {wanted}"
    if sweep in _ended:
        return "unfit", "the sweep has ended"
    sandbox = _sandboxes.setdefault((sweep, threading.get_ident()), Sandbox())
    try:
        sandbox.call("prepare", payload)
    except Failure as failure:
        return "unprepared", failure.message
    try:
        return "done", sandbox.call("solve", limit)
    except Failure as failure:
        return failure.kind, failure.message


def end(sweep: str) -> None:
    """Stop this sweep's processes, busy or not."""
    _ended.add(sweep)
    for key in [key for key in list(_sandboxes) if key[0] == sweep]:
        _sandboxes.pop(key).close()
