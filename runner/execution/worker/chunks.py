"""Solving one chunk, of starts or of scenarios."""

import pickle
from dataclasses import asdict
from functools import lru_cache
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.derivatives.evaluator import evaluator
from problems.problem import Problem
from problems.validation import checked_starts
from runner.planning import unpacking
from runner.planning.plan import Chunk
from solvers.core.method import Method
from solvers.core.result import Results
from solvers.nearby.location import of_runs
from solvers.parametric.engine import Engine
from solvers.parametric.study import solve_runs
from solvers.running import run

Solved = tuple[Results, dict[str, Array], Problem]

_traces: dict[str, dict[Any, Any]] = {}  # of the last study
_evaluator = lru_cache(maxsize=1)(evaluator)


def solved(chunk: Chunk, method: Method) -> Solved:
    """The results, what tells their solutions apart, and the case's problem."""
    options = asdict(chunk.solver) | {"seed": chunk.seed, "history": chunk.history}
    solver = _starts if chunk.part is None else _scenarios
    return solver(chunk, method, options | {"progress": False})


def _starts(chunk: Chunk, method: Method, options: dict[str, Any]) -> Solved:
    problem = unpacking.problem(chunk.model, chunk.params)
    prepared = _evaluator(problem) if problem.n else None
    results = run(problem, chunk.points(problem), method, "default", False, prepared, **options)
    return results, of_runs(prepared, results), problem


def _scenarios(chunk: Chunk, method: Method, options: dict[str, Any]) -> Solved:
    part, fixed = chunk.part, pickle.loads(chunk.params)
    assert part is not None
    names = [column.parameter for column in part.bare.columns]
    family = unpacking.family(chunk.model).knowing([*names, *fixed], fixed)
    if chunk.case not in _traces:
        _traces.clear()
    engine = Engine(family, fixed, method, "default", options, locating=True)
    engine.traces = _traces.setdefault(chunk.case, {})

    def starts(problem: Problem) -> Array:
        if part.base is None:
            return checked_starts(chunk.points(problem), problem.names, "each start")
        levels = dict(zip(*part.base, strict=True))
        return np.array([[*map(levels.get, problem.names, problem.starts[0])]])

    runs, table = (
        np.arange(chunk.first, chunk.stop) - part.first * part.each,
        part.table(family, fixed),
    )
    given = None if chunk.starts.kind == "listed" else starts
    results = solve_runs(engine, table, runs, part.each, given, part.base is not None)
    return results, results.located, unpacking.problem(chunk.model, chunk.probed)
