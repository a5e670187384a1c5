"""What a worker asks of its sandbox. `arrived` holds the cargo that is new to this process."""

import pickle
import time
from typing import Any

import numpy as np

from problems.calls import DOMAIN_ERRORS, Errors
from problems.sampling import probes
from runner.execution.rows import tabulate
from runner.execution.worker import chunks
from runner.execution.worker.cargo import Cargo
from runner.execution.worker.delivery import delivered, reached
from runner.planning import unpacking
from runner.planning.plan import Chunk
from runner.sandbox.watchdog import watching
from runner.storage import fingerprint
from solvers.algorithms.outside import Outside

_cargo = Cargo()
_prepared: list[Any] = []
_sound: dict[str, bool] = {}  # by model: whether its F worked at a probe when it was first loaded


def load(payload: bytes, arrived: dict[str, bytes]) -> None:
    """Load a method from its parcel."""
    unpacking.method(_cargo.loads(payload, arrived))


def merge(payload: bytes, arrived: dict[str, bytes]) -> bytes:
    """The receipt, or None if the folder is out of reach, pickled."""
    wanted, destination = _cargo.loads(payload, arrived)
    found = reached(destination)
    return pickle.dumps(found and wanted.draft(found[0]))


def prepare(payload: bytes, arrived: dict[str, bytes], limit: float) -> str | None:
    """Build the chunk's problem and method. What fails here is no fault of any one start.

    Returns the aspect in which the model differs from the client's, if it does.
    """
    _prepared[:] = chunk, _ = _cargo.loads(payload, arrived)
    unpacking.method(chunk.method)
    problem = unpacking.problem(chunk.model, chunk.probed)
    if chunk.model.kind == "library" or chunk.model.name in _sound:
        return None
    with watching(limit):
        _sound[chunk.model.name] = all(chunk.fingerprint.values()) and not _raises(chunk)
        return (
            fingerprint.deviation(problem, chunk.fingerprint) if _sound[chunk.model.name] else None
        )


def solve(limit: float, final: bool) -> bytes:
    """The prepared chunk's delivery, pickled.

    Unless this try is `final`, raises MemoryError if runs may have failed only because the process
    has run out of something: they say so, or F now raises where it did not before.
    """
    chunk, destination = _prepared
    method = unpacking.method(chunk.method)
    with watching(limit, calls_back=isinstance(method, Outside)):
        began, used = time.perf_counter(), time.process_time()
        results, located, like = chunks.solved(chunk, method)
        seconds, used = time.perf_counter() - began, time.process_time() - used
    troubles = [message for message in set(results.message) if "Error" in message]
    if not final and (troubles or any(results.cause == "error")):
        with watching(limit):
            if "MemoryError" in str(troubles) or (_sound.get(chunk.model.name) and _raises(chunk)):
                raise MemoryError
    tables = tabulate(chunk, results, located, like, used / seconds)
    return pickle.dumps(delivered(chunk.range, tables, seconds, destination), protocol=5)


def _raises(chunk: Chunk) -> bool:
    errors: Errors = {}
    try:
        problem = unpacking.problem(chunk.model, chunk.probed)
        if chunk.part is not None:  # other scenarios may have changed its data
            problem = unpacking.family(chunk.model).build(pickle.loads(chunk.probed))
        with np.errstate(all="ignore"), problem.surroundings():
            problem.values(probes(problem)[:1], errors)
    except Exception:
        return True
    return not all(isinstance(error, DOMAIN_ERRORS) for error in errors.values())
