"""A method from outside: a function of one problem and one start, which returns a point."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.origins import describe
from solvers.batch_problem import BatchProblem
from solvers.core.method import Method
from solvers.core.report import Report, Starts


class _Ended(BaseException):
    """The run is over. No `Exception`, so that the method's own handlers let it through."""


class View:
    """One run's problem, as an outside method sees it. F is NaN outside its domain."""

    def __init__(self, model: BatchProblem, report: Report, runs: Array) -> None:
        self._model, self._report, self._rows = model, report, runs
        box, self.n = model.box(runs), model.problem.n
        self.lower, self.upper = box.lower.ravel().copy(), box.upper.ravel().copy()
        self._last: tuple[Array, Array] | None = None  # a point, and F there

    def F(self, x: Any) -> Array:
        point = _point(x, self.n, "F takes")
        self._last = point, self._call(lambda: self._model.values(self._rows, point))
        return self._last[1][0].copy()

    def jacobian(self, x: Any) -> Any:
        """An (n, n) array; or a SciPy sparse array, if it is large and sparse."""
        point = _point(x, self.n, "jacobian takes")
        if self._last is None or not np.array_equal(self._last[0], point):
            self.F(x)
        assert self._last is not None
        f = self._last[1]
        return self._call(lambda: next(self._model.jacobians(self._rows, point, f))[1].plain(0))

    def _call(self, evaluate: Callable[[], Any]) -> Any:
        try:
            value = evaluate()
        except (Exception, SystemExit) as error:  # the model's, and so not the method's to handle
            raise _Ended from error
        if not self._report.in_time(self._rows)[0]:
            raise _Ended
        return value


@dataclass(frozen=True)
class Outside(Method):
    name: str
    function: Callable[[View, Array], Any]

    def run(self, model: BatchProblem, starts: Starts, report: Report) -> None:
        starts = starts.take(report.start(starts))
        for i, row in enumerate(starts.runs.tolist()):
            runs = starts.runs[i : i + 1]
            try:
                answer = self.function(View(model, report, runs), starts.x[i].copy())
                x = model.box(runs).clip(_point(answer, model.problem.n, "it must return"))
            except _Ended as ended:
                if ended.__cause__ is not None:
                    raise ended.__cause__ from None
                continue
            except (Exception, SystemExit) as error:
                report.failed(row, f"the method {self.name} failed with {describe(error)}")
                report.in_time(runs)
                continue
            if not np.isfinite(x).all():
                report.failed(row, f"the method {self.name} returned a point that is not finite")
            if report.in_time(runs)[0]:
                report(runs, x, model.values(runs, x), np.zeros(1), "outside")


def _point(value: Any, n: int, rule: str) -> Array:
    """As a batch of one."""
    try:
        if value is not None and not np.iscomplexobj(value):
            return np.array(value, dtype=float).reshape(1, n)
    except (TypeError, ValueError):
        pass
    found = f"shape {value.shape}" if isinstance(value, np.ndarray) else type(value).__name__
    raise ValueError(f"{rule} one point of {n} real numbers, not {found}")
