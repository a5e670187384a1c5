"""Solving scenarios in one batch, on one trace of the model.

The trace only guides the search. Each point is judged by its scenario's own problem, which is built
just before its F is called, since a model may keep its parameters in shared data. A scenario that
no trace serves, or whose problem differs from the trace, is built and solved alone.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from problems.arrays import Array, all_true
from problems.bounds import Box, scale_of
from problems.errors import InputError
from problems.evaluation.calls import Errors
from problems.evaluation.evaluator import Evaluator, evaluator
from problems.evaluation.tracing.tape import Untraceable
from problems.outputs import Outputs
from problems.parameters import Parameters
from problems.parameters import split_parameters as split_all
from problems.parametric.symbolic import Symbolic
from problems.parametric.varied import EXACT
from problems.problem import Problem
from problems.sources.loading import Family
from problems.tracebacks import describe
from solvers.analysis.refinement import locate_results as of_runs
from solvers.methods.method import Method
from solvers.results import Results
from solvers.running import outputs_of, run, without_search

KEPT = 32  # traces

# For a problem like theirs, the start of each of these runs; or None for the model's own.
Given = Callable[[Problem, Array], Array | None]


@dataclass
class Runs:
    """Run i solves `scenarios[scenario[i]]` from its start number `start[i]`."""

    scenarios: list[Parameters]
    scenario: Array
    start: Array
    given: Given


@dataclass
class Piece:
    """Some runs that were solved together."""

    runs: Array
    results: Results
    lower: Array
    upper: Array
    outputs: list[tuple[Outputs, str]]
    located: dict[str, Array] = field(default_factory=dict)


@dataclass
class Engine:
    """It keeps its traces from call to call."""

    family: Family
    fixed: Parameters
    method: Method
    preset: str = "default"
    options: dict[str, Any] = field(default_factory=dict)
    raise_bugs: bool = False  # and rejections too
    locating: bool = False  # whether to find what tells solutions apart
    traces: dict[Hashable, list[tuple[Symbolic, Problem]] | None] = field(default_factory=dict)
    _last: tuple[Parameters, Problem] | None = None

    def built(self, params: Parameters) -> Problem:
        """Raises InputError if the model rejects them."""
        if self._last is None or self._last[0] is not params:
            self._last = None
            try:
                self._last = params, self.family.build(self.fixed | params)
            except (Exception, SystemExit) as error:
                if self.raise_bugs:
                    raise
                cause = error.__cause__ if self.family.surroundings and error.__cause__ else error
                raise InputError(f"the model rejected it with {describe(cause)}") from None
        return self._last[1]

    def solve(self, runs: Runs) -> list[Piece]:
        """A later piece replaces the runs that it shares with an earlier one."""
        pieces, alone = [], np.ones(len(runs.scenario), dtype=bool)
        with (self.family.surroundings or nullcontext)(), np.errstate(all="ignore"):
            for symbolic, anchor, members, P in self._groups(runs.scenarios):
                for piece, good in self._together(runs, symbolic, anchor, members, P):
                    pieces.append(piece)
                    alone[piece.runs] = ~good
            left = np.flatnonzero(alone)
            for own in np.split(left, np.flatnonzero(np.diff(runs.scenario[left])) + 1):
                pieces += [self.alone(runs, own)] if len(own) else []
        return pieces

    def _groups(
        self, scenarios: list[Parameters], some: Array | None = None
    ) -> Iterator[tuple[Symbolic, Problem, Array, Array]]:
        """Each trace, with the scenarios that it serves and their numbers.

        If the model cannot be traced with its integers as symbols, they are tried as constants.
        """
        forms: dict[Hashable, list[tuple[int, list[float]]]] = {}
        for i in range(len(scenarios)) if some is None else some.tolist():
            form, numbers = split_all(scenarios[i], some is None)
            forms.setdefault(form, []).append((i, numbers))
        for form, held in forms.items():
            members, P = np.array([i for i, _ in held]), np.array([p for _, p in held], float)
            key = form, some is None
            while len(members) and self.traces.get(key, ()) is not None:
                found = self._serving(key, scenarios[members[0]], P[:1], some is None)
                if found is not None:
                    (served := found[0].serves(P))[0] = True
                    yield *found, members[served], P[served]
                    members, P = members[~served], P[~served]
                elif self.traces.get(key, ()) is not None:  # the model rejects this one
                    members, P = members[1:], P[1:]
            if len(members) and some is None and split_all(scenarios[members[0]], False)[0] != form:
                yield from self._groups(scenarios, members)

    def _serving(
        self, key: Hashable, params: Parameters, p: Array, whole: bool
    ) -> tuple[Symbolic, Problem] | None:
        known = self.traces.get(key) or []
        for found in known:
            if found[0].serves(p)[0]:
                return found
        if len(self.traces) > KEPT:
            self.traces.clear()
        try:
            self._last = None
            self.built(params)
            self._last = None  # since tracing builds others
            symbolic = Symbolic.of(self.family, self.fixed, params, whole)
        except Untraceable:
            self.traces[key] = None
            return None
        except InputError:
            if self.raise_bugs:
                raise
            return None
        self.traces[key] = [found := (symbolic, self._anchor(symbolic)), *known[:KEPT]]
        return found

    def _anchor(self, symbolic: Symbolic) -> Problem:
        """The traced problem at the default parameters, on which no scenario has any bearing."""
        defaults = {name: self.family.parameters.get(name) for name in symbolic.like}
        numbers = split_all(defaults)[1] if symbolic.whole else []
        p = (
            np.array(numbers, float)
            if len(numbers) == len(symbolic.point)
            else 0 * symbolic.point + 1
        )
        (lower,), (upper,), (starts,) = symbolic.data(p[None])
        own = symbolic.problem
        if (
            not all_true(_pattern(lower, upper) == _pattern(own.lower, own.upper))
            or not np.isfinite(starts).all()
        ):
            p, lower, upper, starts = symbolic.point, own.lower, own.upper, own.starts
        symbolic.anchor = p
        return own.with_data(lambda X: symbolic.values(symbolic.at(p, X)), starts, lower, upper)

    def _together(
        self, runs: Runs, symbolic: Symbolic, anchor: Problem, members: Array, P: Array
    ) -> Iterator[tuple[Piece, Array]]:
        """In batches with bounds of the same kinds, and which runs the trace served well."""
        lower, upper, starts = symbolic.data(P)
        kinds = _pattern(lower, upper)
        place = np.full(len(runs.scenarios), -1)
        left = (kinds >= 0).all(axis=1) & np.isfinite(starts).all(axis=(1, 2))
        while left.any():
            alike = left & (kinds == kinds[left.argmax()]).all(axis=1)
            place[members], left = np.where(alike, np.arange(len(members)), -1), left & ~alike
            own = np.flatnonzero(place[runs.scenario] >= 0)
            i = place[runs.scenario[own]]
            x0 = runs.given(anchor, own)
            x0 = starts[i, runs.start[own] % starts.shape[1]] if x0 is None else x0
            data = P[i], lower[i], upper[i], scale_of(starts[i, 0], lower[i], upper[i])
            yield self._batch(runs, own, symbolic, anchor, x0, *data)

    def _batch(
        self, runs: Runs, own: Array, symbolic: Symbolic, anchor: Problem, x0: Array, *data: Array
    ) -> tuple[Piece, Array]:
        P, lower, upper, _ = data
        params = [runs.scenarios[i] for i in runs.scenario[own].tolist()]
        seen: list[Any] = [None] * len(own)  # the last point judged, and the outputs there
        wrong = np.zeros(len(own), dtype=bool)

        def problem_of(row: int) -> Problem:
            return self.built(params[row])

        def own_values(rows: Array, X: Array, errors: Errors) -> Array:
            f = np.full_like(X, np.nan)
            for k, row in enumerate(rows.tolist()):
                try:
                    problem = problem_of(row)
                except InputError:
                    problem = None
                if problem is None or not _fits(problem, anchor, lower[row], upper[row]):
                    wrong[row], errors[k] = True, LookupError()
                    continue
                raised: Errors = {}
                f[k] = problem.values(X[k : k + 1], raised)
                errors |= dict.fromkeys([k] * len(raised), *raised.values())
                if problem.outputs is not None:
                    seen[row] = X[k].tobytes(), outputs_of(problem, X[k], False)
            return f

        # The anchor is one more row, with which presolve looks at the model.
        rows = [
            np.vstack(pair)
            for pair in zip(
                data, (symbolic.anchor, anchor.lower, anchor.upper, anchor.scale), strict=True
            )
        ]
        if not all_true(_pattern(lower[0], upper[0]) == _pattern(anchor.lower, anchor.upper)):
            rows = [np.vstack([values, values[:1]]) for values in data]
        inputs, *bounds = rows
        low, high, size = (v[0] if all_true(v == v[0]) else v for v in bounds)
        prepared = Evaluator(
            anchor,
            Box(low, high, anchor.equations, size),
            own_values,
            lambda rows, X, errors: symbolic.values(symbolic.at(inputs.take(rows, axis=0), X)),
            lambda rows, X, F, errors: symbolic.jacobian(symbolic.at(inputs.take(rows, axis=0), X)),
            batched=True,
            source=EXACT,
            is_linear=symbolic.straight,
            problem_of=problem_of,
            anchor=len(P),
        )
        results = run(anchor, x0, self.method, self.preset, False, prepared, **self.options)
        wrong[list(results.other_derivatives)] = True
        if wrong.any():  # its data may have changed, so that another trace would do better
            self.traces.clear()
        good, outputs = ~wrong & (results.status != "model_error"), [(Outputs(), "")] * len(own)
        for row in np.flatnonzero(good).tolist() if symbolic.problem.outputs else ():
            x, outputs[row] = seen[row] or (b"", outputs[row])
            if results.solved[row] and (x != results.x[row].tobytes() or outputs[row][1]):
                outputs[row] = outputs_of(problem_of(row), results.x[row], self.raise_bugs)
        located = of_runs(prepared, results, good) if self.locating else {}
        return Piece(own, results, lower, upper, outputs, located), good

    def alone(self, runs: Runs, own: Array) -> Piece:
        try:
            problem = self.built(runs.scenarios[runs.scenario[own[0]]])
        except InputError as error:
            if self.raise_bugs:
                raise
            history = self.options.get("history", "scalars")
            nothing = Problem(abs, [], name=self.family.name)
            results = without_search(nothing, len(own), history, str(error))
            located = of_runs(None, results) if self.locating else {}
            return Piece(own, results, results.x, results.x, [(Outputs(), "")] * len(own), located)
        x0 = runs.given(problem, own)
        x0 = problem.starts[runs.start[own] % len(problem.starts)] if x0 is None else x0
        prepared = evaluator(problem) if self.locating and problem.n else None
        how = self.method, self.preset, self.raise_bugs, prepared
        results = run(problem, x0, *how, **self.options)
        located = of_runs(prepared, results) if self.locating else {}
        bounds = (np.broadcast_to(bound, x0.shape) for bound in (problem.lower, problem.upper))
        outputs = [(results.outputs.row(i), "") for i in range(len(own))]
        return Piece(own, results, next(bounds), next(bounds), outputs, located)

    def with_options(self, **changes: Any) -> "Engine":
        """It shares this one's traces."""
        return replace(self, options=self.options | changes)


def _pattern(lower: Array, upper: Array) -> Array:
    """Which kind of bounds each variable has; -1 for bounds that admit no point."""
    kind = (lower > -np.inf) + 2 * (upper < np.inf) + 4 * (lower == upper)
    return np.where((lower <= upper) & (lower < np.inf) & (upper > -np.inf), kind, -1)


def _fits(problem: Problem, anchor: Problem, lower: Array, upper: Array) -> bool:
    """The bounds must be the very same, since a solution lies within them exactly."""
    same = problem.names == anchor.names and all_true(problem.equations == anchor.equations)
    return same and all_true(problem.lower == lower) and all_true(problem.upper == upper)
