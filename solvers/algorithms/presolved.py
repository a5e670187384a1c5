"""Running a method on the presolved problem, while the ledger sees only the user's own rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np

from problems.arrays import Array, finite_per_run
from problems.sampling import nearby
from solvers.batch_problem import BatchProblem
from solvers.core.method import Method
from solvers.core.report import Report, Starts
from solvers.draws import Draws
from solvers.linalg.matrix import Matrix
from solvers.options import Options

NEARER = (1.0, 0.3, 0.1)  # multiples of the model's start, at which we look at its slopes


@dataclass(frozen=True)
class _Presolved(Method):
    inner: Method

    def uses(self, options: Options) -> set[str]:
        return self.inner.uses(options)

    def configured(self, options: Options) -> Self:
        return replace(self, inner=self.inner.configured(options))

    def begin(self, model: BatchProblem, x0: Array, report: Report) -> Starts:
        return self.inner.begin(model, x0, report)

    def run(self, model: BatchProblem, starts: Starts, report: Report) -> None:
        known = model.evaluator.known
        if "orientation" not in known and len(starts):
            known["orientation"] = _orientation(model)
        if (runs := known.get("orientation")) is not None:
            starts = Starts(starts.runs, starts.x, runs.forward(starts.f))
            model, report = (
                cast(BatchProblem, _Model(model, runs)),
                cast(Report, _Report(report, runs)),
            )
        self.inner.run(model, starts, report)


def presolved(method: Method) -> Method:
    return _Presolved(method, about=method.about, budget=method.budget)


class _Rows:
    def __init__(self, order: Array, signs: Array) -> None:
        self.order, self.signs, self.places = order, signs, np.argsort(order)

    def forward(self, f: Array) -> Array:
        return f.take(self.order, axis=1) * self.signs

    def back(self, f: Array) -> Array:
        return (f * self.signs).take(self.places, axis=1)


def _orientation(model: BatchProblem) -> _Rows | None:
    """From the model's own start, so that it depends on no run. None if nothing changes."""
    pins, problem, first = model.bounds.complementary, model.problem, np.zeros(1, dtype=int)
    if not (free := model.bounds.moving & ~pins.has_lower & ~pins.has_upper).any():
        return None
    from problems.modelling.presolve import orientation  # SciPy is slow to import

    n = problem.n
    apart, slopes = (
        BatchProblem(model.evaluator, first + model.evaluator.anchor, Draws(problem.starts, 0)),
        [],
    )
    for multiple in NEARER:
        x = apart.bounds.clip(multiple * nearby(problem, problem.starts[0], 0.01)[0][None])
        if finite_per_run(f := apart.probe(first, x))[0]:
            slopes.append(next(apart.jacobians(first, x, f))[1].extended(0)[:n, :n])
    if not slopes:
        return None
    order, signs = orientation(slopes[0], slopes[1:], free)
    return None if (signs > 0).all() and (np.diff(order) > 0).all() else _Rows(order, signs)


class _Model:
    def __init__(self, model: BatchProblem, runs: _Rows) -> None:
        self._model, self._rows = model, runs

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def values(self, runs: Array, x: Array) -> Array:
        return self._rows.forward(self._model.values(runs, x))

    def speculate(self, runs: Array, x: Array) -> Array | None:
        f = self._model.speculate(runs, x)
        return None if f is None else self._rows.forward(f)

    def looks_linear(self, runs: Array, x: Array, f: Array) -> Array:
        return self._model.looks_linear(runs, x, self._rows.back(f))

    def jacobians(self, runs: Array, x: Array, f: Array) -> Iterator[tuple[slice, Matrix]]:
        for part, matrix in self._model.jacobians(runs, x, self._rows.back(f)):
            yield part, matrix.reordered(self._rows.order, self._rows.signs)


class _Report:
    def __init__(self, report: Report, runs: _Rows) -> None:
        self._report, self._rows = report, runs

    def __getattr__(self, name: str) -> Any:
        return getattr(self._report, name)

    def __call__(self, runs: Array, x: Array, f: Array, *rest: Any) -> Array:
        return self._report(runs, x, self._rows.back(f), *rest)

    record = __call__

    def start(self, starts: Starts, merit: Array | None = None) -> Array:
        return self._report.start(Starts(starts.runs, starts.x, self._rows.back(starts.f)), merit)
