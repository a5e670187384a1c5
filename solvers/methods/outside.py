"""A method from outside: the user's function of one problem and one start, which returns a point.

It is called for one run at a time. It cannot declare a run solved: its point is recorded like any
other iterate, and the verdict decides.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.tracebacks import describe
from solvers.batch_problem import BatchProblem
from solvers.methods.method import Method, Monitor, Starts


class _RunEnded(BaseException):
    """The run is over. It is not an `Exception`, so the user's own handlers let it through."""


class View:
    """One run's problem, as an outside method sees it. F is NaN outside its domain."""

    def __init__(self, model: BatchProblem, monitor: Monitor, runs: Array) -> None:
        self._model = model
        self._monitor = monitor
        self._runs = runs
        box = model.box(runs)
        self.n = model.n
        self.lower, self.upper = box.lower.ravel().copy(), box.upper.ravel().copy()
        self._last: tuple[Array, Array] | None = None  # a point, and F there

    def F(self, x: Any) -> Array:
        """Return F at one point."""
        point = _point(x, self.n, "F takes")
        self._last = point, self._call(lambda: self._model.values(self._runs, point))
        return self._last[1][0].copy()

    def jacobian(self, x: Any) -> Any:
        """Return an (n, n) array, or a SciPy sparse array if the Jacobian is large and sparse."""
        point = _point(x, self.n, "jacobian takes")
        if self._last is None or not np.array_equal(self._last[0], point):
            self.F(x)
        assert self._last is not None
        f = self._last[1]
        return self._call(lambda: next(self._model.jacobians(self._runs, point, f))[1].plain(0))

    def _call(self, evaluate: Callable[[], Any]) -> Any:
        """Evaluate the model, and leave the user's function if that raises or time is up."""
        try:
            value = evaluate()
        except (Exception, SystemExit) as error:  # the model's, and so not the method's to handle
            raise _RunEnded from error
        if not self._monitor.check_time(self._runs)[0]:
            raise _RunEnded
        return value


@dataclass(frozen=True)
class Outside(Method):
    """Calls `function(view, x0)` for each run. An exception in it fails only that run."""

    name: str
    function: Callable[[View, Array], Any]

    def run(self, model: BatchProblem, starts: Starts, monitor: Monitor) -> None:
        starts = starts.take(monitor.start(starts))
        for i, run in enumerate(starts.runs.tolist()):
            runs = starts.runs[i : i + 1]
            try:
                answer = self.function(View(model, monitor, runs), starts.x[i].copy())
                x = model.box(runs).clip(_point(answer, model.n, "it must return"))
            except _RunEnded as ended:
                if ended.__cause__ is not None:
                    raise ended.__cause__ from None
                continue
            except (Exception, SystemExit) as error:
                monitor.supervisor.fail(
                    run, f"the method {self.name} failed with {describe(error)}"
                )
                monitor.check_time(runs)
                continue
            if not np.isfinite(x).all():
                monitor.supervisor.fail(
                    run, f"the method {self.name} returned a point that is not finite"
                )
            if monitor.check_time(runs)[0]:
                monitor.record(runs, x, model.values(runs, x), np.zeros(1), "outside")


def _point(value: Any, n: int, rule: str) -> Array:
    """Return `value` with the shape (1, n), or raise an error whose text begins with `rule`."""
    try:
        if value is not None and not np.iscomplexobj(value):
            return np.array(value, dtype=float).reshape(1, n)
    except (TypeError, ValueError):
        pass
    found = f"shape {value.shape}" if isinstance(value, np.ndarray) else type(value).__name__
    raise ValueError(f"{rule} one point of {n} real numbers, not {found}")
