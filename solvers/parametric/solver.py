"""Scenarios that come one after another."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import InputError
from problems.evaluation.calls import SPARSE_FROM
from problems.evaluation.evaluator import Evaluator, evaluator
from problems.parameters import split_parameters as split_all
from problems.problem import Problem
from problems.sources.loading import family
from solvers.methods.registry import DEFAULT
from solvers.parametric import warm
from solvers.parametric.engine import Engine, Runs
from solvers.results import Result
from solvers.running import STALE, add_outputs, check_options, run
from solvers.running import resolve_method as chosen
from solvers.verdict.criterion import Tolerances


class Solver:
    """Solves one model many times, as time steps and rolling horizons do, and traces it only once.

    Keywords are as for `solve`. `params` are those that stay the same.
    """

    def __init__(
        self,
        model: Any,
        method: str = DEFAULT,
        preset: str = "default",
        *,
        params: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        self._engine = Engine(
            family(model),
            dict(params or {}),
            chosen(method, preset, options),
            preset,
            options,
            True,
        )
        self._prepared: Evaluator | None = None
        # What warm steps need, unless the caller asks for more than they give.
        checked, self._tolerances = check_options(preset, **options), None
        plain = options.get("history", "scalars") == "scalars" and not options.get("callback")
        if method == DEFAULT and plain and checked.max_iterations not in range(warm.STEPS):
            self._tolerances = Tolerances(checked.tol, checked.strict, checked.rtol)

    def solve(self, x0: Any = None, params: dict[str, Any] | None = None) -> Result:
        """From `x0`, which may be an earlier result. `params` hold for this call alone."""
        engine, params = self._engine, dict(params or {})

        def given(problem: Problem, _: Any = None) -> Array | None:
            if x0 is not None and len(start := problem.checked_starts(x0, "x0")) != 1:
                raise InputError(f"x0 holds {len(start)} starts, and a Solver takes one")
            return None if x0 is None else start

        if isinstance(engine.family.source, Problem):
            return self._fixed(engine.built(params), given(engine.built(params)))
        if x0 is not None and (result := self._warm(params, given)):
            return result
        first = np.zeros(1, dtype=int)
        piece = engine.solve(Runs([params], first, first, given))[-1]
        if piece.outputs[0] != ({}, ""):
            add_outputs(piece.results, piece.outputs)
        return replace(piece.results[0], problem=engine.built(params))

    def _warm(self, params: dict[str, Any], given: Callable[[Problem], Any]) -> Result | None:
        form, numbers = split_all(params)
        if self._tolerances is None or not (known := self._engine.traces.get((form, True))):
            return None
        (trace, _), p = known[0], np.array(numbers, dtype=float)
        if not trace.straight or trace.problem.n >= SPARSE_FROM:
            return None
        problem = self._engine.built(params)
        if problem.names != trace.problem.names or (
            trace.tape.guards and not trace.serves(p[None])
        ):
            return None
        with np.errstate(all="ignore"), problem.surroundings():
            return warm.settled(problem, trace, p, given(problem), self._tolerances)

    def _fixed(self, problem: Problem, start: Array | None) -> Result:
        """If the data of its F has changed, the next call traces it again."""
        engine, start = self._engine, problem.starts[:1] if start is None else start
        self._prepared = self._prepared or (evaluator(problem) if problem.n else None)
        prepared = self._prepared and replace(self._prepared, box=problem.box(), known={})
        result = run(
            problem, start, engine.method, engine.preset, True, prepared, **engine.options
        )[0]
        if STALE in result.derivatives:
            self._prepared = None
        return result
