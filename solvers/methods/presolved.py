"""Presolve: pair and sign the equations so that each row rises with its own variable.

The equation of a free variable may be negated, and such equations may be swapped, without changing
any solution. Newton's method does not care, but the interior-point method, pivoting and the
proximal flow do. They run on the reordered problem, while results keep the user's own rows.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from problems.arrays import Array, finite_per_run
from solvers.batch_problem import BatchProblem
from solvers.methods.method import Method, Monitor, Starts
from solvers.methods.reordering import run_reordered
from solvers.options import Options

NEARER = (1.0, 0.3, 0.1)  # multiples of the model's start, at which we look at its slopes
NUDGE = 0.01  # away from that start, where slopes often vanish or tie by symmetry


@dataclass(frozen=True)
class Presolved(Method):
    """Runs `inner` on the problem with its rows reordered, if they need to be."""

    inner: Method

    def uses(self, options: Options) -> set[str]:
        return self.inner.uses(options)

    def configured(self, options: Options) -> Self:
        return replace(self, inner=self.inner.configured(options))

    def begin(self, model: BatchProblem, x0: Array, monitor: Monitor) -> Starts:
        return self.inner.begin(model, x0, monitor)

    def run(self, model: BatchProblem, starts: Starts, monitor: Monitor) -> None:
        if not len(starts):
            return
        order_and_signs = model.remember("orientation", lambda: _order_and_signs(model))
        if order_and_signs is None:
            self.inner.run(model, starts, monitor)
        else:
            run_reordered(self.inner, model, starts, monitor, *order_and_signs)


def presolved(method: Method) -> Method:
    return Presolved(method, about=method.about, budget=method.budget)


def _order_and_signs(model: BatchProblem) -> tuple[Array, Array] | None:
    """Return the order of the rows and their signs, or None if the user's are best.

    They come from the slopes near the model's own start, so that they depend on no run.
    """
    box = model.bounds.complementary
    free = model.bounds.moving & ~box.has_lower & ~box.has_upper
    if not free.any():
        return None
    from problems.matching import orientation  # SciPy is slow to import

    reference, run, n = model.reference(), np.zeros(1, dtype=int), model.n
    slopes = []
    for multiple in NEARER:
        x = reference.bounds.clip(multiple * model.near_start(NUDGE)[None])
        f = reference.probe(run, x)
        if finite_per_run(f)[0]:
            _, jacobian = next(reference.jacobians(run, x, f))
            slopes.append(jacobian.extended(0)[:n, :n])
    if not slopes:
        return None
    order, signs = orientation(slopes[0], slopes[1:], free)
    unchanged = (signs > 0).all() and (np.diff(order) > 0).all()
    return None if unchanged else (order, signs)
