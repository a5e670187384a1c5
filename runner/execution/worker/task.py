"""The Dask task. It takes and returns bytes, so that a worker itself never runs a user's code."""

import hashlib
import platform
import threading
from functools import cache
from typing import Any

from runner import __version__
from runner.sandbox.process import HOME, PACKAGES, Failure, Sandbox

Outcome = tuple[str, bytes | str]  # "done" and the result, or a kind of failure and its message

_sandboxes: dict[tuple[str, int], Sandbox] = {}  # by sweep and thread: none outlives its sweep
_ended: set[str] = set()
_cargo: dict[str, dict[str, bytes]] = {}  # by sweep
_fetching = threading.Lock()
USED = "used"
PROBE_SECONDS = 60.0


@cache
def identity() -> tuple[str, str]:
    """This equisweep, down to its source code, and this Python."""
    code = hashlib.sha256()
    for package in PACKAGES:
        for path in sorted((HOME / package).rglob("*.py"), key=lambda path: path.parts):
            code.update(path.read_bytes().replace(b"\r\n", b"\n"))
    python = ".".join(platform.python_version_tuple()[:2])
    return f"equisweep {__version__} (source {code.hexdigest()[:8]})", f"Python {python}"


def ask(sweep: str, expected: list[str], payload: bytes, keys: list[str], job: str) -> Outcome:
    """Load a method, or merge parts."""
    if reason := _unfit(sweep, expected):
        return "unfit", reason
    sandbox = _sandbox(sweep)
    try:
        return "done", sandbox.call(job, payload, _arrived(sweep, sandbox, keys), suspect="it")
    except Failure as failure:
        sandbox.stop()
        return "unprepared", failure.message


def run(sweep: str, expected: list[str], payload: bytes, keys: list[str], *how: Any) -> Outcome:
    """Solve a chunk. If it wears out a process that has done other work, a fresh one tries."""
    if reason := _unfit(sweep, expected):
        return "unfit", reason
    sandbox, (limit, suspect, lone) = _sandbox(sweep), how
    while True:
        prepared, fresh = False, False
        try:
            fresh = USED not in sandbox.memory()
            sandbox.memory().add(USED)
            arrived = _arrived(sweep, sandbox, keys)
            if aspect := sandbox.call("prepare", payload, arrived, PROBE_SECONDS, suspect=suspect):
                return "unsteady", aspect
            prepared = True
            return "done", sandbox.call("solve", limit, lone and fresh, suspect=suspect)
        except Failure as failure:
            if failure.kind == "worn" or not prepared:
                sandbox.stop()
            if failure.kind == "interrupt":
                return failure.kind, failure.message
            if failure.kind != "worn" or fresh:
                kind = "model_error" if failure.kind == "exception" else failure.kind
                return kind if prepared else "unprepared", failure.message


def _arrived(sweep: str, sandbox: Sandbox, keys: list[str]) -> dict[str, bytes]:
    """The cargo that this sandbox lacks. A worker fetches each piece from the scheduler once."""
    from distributed import get_worker
    from distributed.utils import sync

    memory = sandbox.memory()
    with _fetching:
        held, worker = _cargo.setdefault(sweep, {}), get_worker()
        for key in set(keys) - held.keys():
            held[key] = sync(worker.loop, worker.scheduler.get_metadata, keys=[sweep, key])
    arrived = {key: held[key] for key in keys if key not in memory}
    memory.update(keys)
    return arrived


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
    _cargo.pop(sweep, None)
    for key in [key for key in list(_sandboxes) if key[0] == sweep]:
        _sandboxes.pop(key).close()
