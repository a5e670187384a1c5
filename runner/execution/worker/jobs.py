"""What the sandbox does: look at a model for the plan, or solve a chunk."""

import os
import pickle
import sys
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

from problems.derivatives.evaluator import Evaluator, evaluator
from problems.problem import Problem
from problems.sampling import probes
from problems.sources.loading import Family
from runner.execution.worker.watchdog import watching
from runner.planning import fingerprint
from runner.planning.models import Model
from solvers.distinct.regularity import singular
from solvers.methods import named
from solvers.solve import run

scratch = Path()  # where model files are unpacked
_families: dict[str, Family] = {}
_built: dict[bytes, Problem] = {}  # only the last, and its evaluator
_evaluators: dict[Problem, Evaluator] = {}
_chunks: list[Any] = []
_opened: set[str] | None = None


def _problem(model: Model, params: dict[str, Any]) -> Problem:
    key = pickle.dumps((model.name, params))
    if key not in _built:
        if model.name not in _families:  # a sandbox serves one sweep, so a name is one model
            _families[model.name] = model.family(scratch / str(len(_families)))
        _built.clear()
        _evaluators.clear()
        _built[key] = _families[model.name].build(params)
    return _built[key]


def probe(model: Model, params: dict[str, Any], index: int, limit: float) -> tuple[Any, set[str]]:
    """The summary of F at one probe, and the files that the model has opened so far."""
    global _opened
    if _opened is None:
        _opened = set()
        sys.addaudithook(_note)
    problem = _problem(model, params)
    with watching(limit):
        return fingerprint.at_probe(problem, probes(problem)[index]), _opened


def value(model: Model, params: dict[str, Any], x: list[float], limit: float) -> Any:
    problem = _problem(model, params)
    with watching(limit):
        return problem.evaluate(x)


def _note(event: str, arguments: tuple[Any, ...]) -> None:
    reading = event == "open" and not arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if reading and _opened is not None and not isinstance(arguments[0], int):
        _opened.add(os.path.abspath(os.fsdecode(arguments[0])))


def prepare(payload: bytes) -> None:
    """Build the chunk's problem. What fails here is no fault of any one start."""
    chunk = pickle.loads(payload)
    problem = _problem(chunk.model, chunk.params)
    _chunks[:] = chunk, problem, chunk.points(problem)


def solve(limit: float) -> bytes:
    """The prepared chunk's tables and the seconds that they took, pickled."""
    from runner.storage.tables import tabulate  # Arrow is slow to import, and probes need none

    chunk, problem, x0 = _chunks
    options = asdict(chunk.solver) | {"seed": chunk.seed, "history": chunk.history}
    with watching(limit):
        if problem not in _evaluators:
            _evaluators[problem] = evaluator(problem)
        began = time.perf_counter()
        method, prepared = named(chunk.method), _evaluators[problem]
        results = run(problem, x0, method, "default", False, prepared, **options)
        flat, solved = results.solved.copy(), results.solved
        flat[solved] = singular(
            problem, prepared, results.x[solved], results.f[solved], chunk.solver.tol
        )
    return pickle.dumps((tabulate(chunk, results, flat), time.perf_counter() - began), protocol=5)
