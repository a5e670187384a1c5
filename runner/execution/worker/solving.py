"""What a worker asks of its sandbox."""

import pickle
import time
from dataclasses import asdict
from functools import lru_cache
from typing import Any

from problems.derivatives.evaluator import evaluator
from runner.execution.rows import tabulate
from runner.planning import unpacking
from runner.sandbox.watchdog import watching
from solvers.algorithms.outside import Outside
from solvers.distinct.location import locate
from solvers.running import run

_prepared: list[Any] = []
_evaluator = lru_cache(maxsize=1)(evaluator)


def load(payload: bytes) -> None:
    """Load a method from its pickled parcel."""
    unpacking.method(pickle.loads(payload))


def prepare(payload: bytes) -> None:
    """Build the chunk's problem and method. What fails here is no fault of any one start."""
    chunk = pickle.loads(payload)
    problem = unpacking.problem(chunk.model, chunk.params)
    _prepared[:] = chunk, problem, unpacking.method(chunk.method), chunk.points(problem)


def solve(limit: float) -> bytes:
    """The prepared chunk's tables and the seconds that they took, pickled."""
    chunk, problem, method, x0 = _prepared
    options = asdict(chunk.solver) | {"seed": chunk.seed, "history": chunk.history}
    with watching(limit):
        prepared = _evaluator(problem)
    with watching(limit, calls_back=isinstance(method, Outside)):
        began = time.perf_counter()
        results = run(problem, x0, method, "default", False, prepared, **options)
        located = locate(prepared, results.x[results.solved], results.f[results.solved])
    tables = tabulate(chunk, results, located)
    return pickle.dumps((tables, time.perf_counter() - began), protocol=5)
