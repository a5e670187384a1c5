"""The tasks of a sweep, which a Dask worker or a thread of the client's pool carries out.

Neither runs a user's code, nor even unpickles it. A task hands bytes to its thread's sandbox, which
runs `solving`, and returns the bytes that come back. So no model can crash or hang a worker.
"""

import hashlib
import platform
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache

from runner import __version__
from runner.shipping.sandbox import PACKAGES, SOLVING, SOURCE_ROOT, Sandbox, SandboxError, claim

PREPARE_SECONDS = 60.0  # for a call of F while a worker checks its copy of the model
IDLE_SECONDS = 120.0  # without a task, after which a sandbox is closed: its client may be dead

# What a task returns: "done" and a pickle, or one of these kinds of failure and its message.
#   crashed, time_limit, model_error, exhausted, interrupt: see SandboxError
#   not_loaded: the model or the method failed before any run began
#   not_reproducible: the worker's copy of the model differs from the client's
#   refused: the worker has another version, or the sweep has ended
#   lost: its workers died, through no fault of its runs
Outcome = tuple[str, bytes | str]


@cache
def versions() -> tuple[str, str]:
    """Describe this equisweep, down to a hash of its source, and this Python."""
    code = hashlib.sha256()
    for package in PACKAGES:
        for path in sorted((SOURCE_ROOT / package).rglob("*.py"), key=lambda path: path.parts):
            code.update(path.read_bytes().replace(b"\r\n", b"\n"))
    python = ".".join(platform.python_version_tuple()[:2])
    return f"equisweep {__version__} (source {code.hexdigest()[:8]})", f"Python {python}"


def version_mismatch(required: list[str], found: Iterable[str]) -> str | None:
    for ours, theirs in zip(required, found, strict=False):
        if ours != theirs:
            return f"has {theirs}, but this machine has {ours}"
    return None


_sandboxes: dict[tuple[str, int], Sandbox] = {}  # by sweep and thread
_expiries: dict[tuple[str, int], threading.Timer] = {}  # of the sandboxes that are idle
_lock = threading.Lock()  # for both
_ended_sweeps: set[str] = set()


def solve_chunk(
    sweep: str,
    required: list[str],
    inputs: Mapping[str, bytes],
    chunk: bytes,
    seconds: float,
    suspect: str,
    single_run: bool,
) -> Outcome:
    """Solve a chunk. If it exhausts a process that has done other work, a fresh process tries.

    `seconds` limits each call of the user's code, and a crash or a hang is blamed on `suspect`.
    """
    if reason := _refusal(sweep, required):
        return "refused", reason
    with _sandbox(sweep) as sandbox:
        while True:
            prepared = fresh = False
            try:
                new_inputs = sandbox.not_yet_sent(inputs)
                fresh = sandbox.calls == 0
                aspect = sandbox.call(
                    "prepare", new_inputs, chunk, PREPARE_SECONDS, suspect=suspect
                )
                if aspect:
                    return "not_reproducible", aspect
                prepared = True
                last_try = single_run and fresh
                return "done", sandbox.call(
                    "solve", seconds, last_try, suspect=suspect, restart=False
                )
            except SandboxError as failure:
                if failure.kind == "exhausted" or not prepared:
                    sandbox.stop()
                if failure.kind == "exhausted" and not fresh:
                    continue
                if not prepared and failure.kind != "interrupt":
                    return "not_loaded", failure.message
                return (
                    "model_error" if failure.kind == "exception" else failure.kind,
                    failure.message,
                )


def call(
    sweep: str, required: list[str], inputs: Mapping[str, bytes], job: bytes, function: str
) -> Outcome:
    """Call another function of `solving`: "load_method" or "merge_parts"."""
    if reason := _refusal(sweep, required):
        return "refused", reason
    with _sandbox(sweep) as sandbox:
        try:
            return "done", sandbox.call(function, sandbox.not_yet_sent(inputs), job, suspect="it")
        except SandboxError as failure:
            sandbox.stop()
            return "not_loaded", failure.message


def end_sweep(sweep: str) -> None:
    """Stop this sweep's sandboxes, busy or not."""
    _ended_sweeps.add(sweep)
    with _lock:
        for key in [key for key in _sandboxes if key[0] == sweep]:
            _close(key)


def _refusal(sweep: str, required: list[str]) -> str | None:
    if mismatch := version_mismatch(required, versions()):
        return f"a worker {mismatch}"
    return "the sweep has ended" if sweep in _ended_sweeps else None


@contextmanager
def _sandbox(sweep: str) -> Iterator[Sandbox]:
    """Lend this thread's sandbox. It expires if left idle, since a killed client ends no sweep."""
    key = sweep, threading.get_ident()

    def expire() -> None:
        with _lock:
            if _expiries.get(key) is threading.current_thread():
                _close(key)

    with _lock:
        if expiry := _expiries.pop(key, None):
            expiry.cancel()
        sandbox = _sandboxes.get(key) or _sandboxes.setdefault(key, claim(SOLVING))
    try:
        yield sandbox
    finally:
        with _lock:
            if key in _sandboxes:
                expiry = _expiries[key] = threading.Timer(IDLE_SECONDS, expire)
                expiry.daemon = True
                expiry.start()


def _close(key: tuple[str, int]) -> None:
    if expiry := _expiries.pop(key, None):
        expiry.cancel()
    _sandboxes.pop(key).close()
