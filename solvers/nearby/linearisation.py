"""The rows that hold with equality near a solution, scaled so that no choice of units matters.

A row's size is that of its largest term, max_j |J_ij| |x_j|. A variable's own unit is the least
change in it that moves some row by that row's size. It is never below |x_j|.
"""

from collections.abc import Callable

import numpy as np

from problems.arrays import Array, max_per_run
from problems.bounds import Box
from problems.sampling import scatter
from solvers.linalg.matrix import Matrix

DETERMINED = 1e9  # the largest condition, in the best units, of a matrix that fixes x


def held(box: Box, x: Array, f: Array, margin: Array | float = 0.0) -> Array:
    """Which variables are fixed, or pressed against a bound by an F of at least `margin`."""
    pins = box.complementary
    return ((x <= pins.lower) & (f >= margin)) | ((x >= pins.upper) & (f <= -margin)) | ~box.moving


def inverse(sizes: Array) -> Array:
    """With 0 for a size too small to divide by."""
    return np.divide(1.0, sizes, out=np.zeros_like(sizes), where=sizes > 1e-300)


def own_units(jacobian: Matrix, x: Array, loose: Array) -> Array:
    """Rows whose terms all vanish take their size from the units that other rows give.

    0 for a variable at 0 that this does not reach.
    """
    unit = np.abs(x)
    for first in (True, False, False):
        weights = loose * inverse(jacobian.row_sizes(unit))
        found = np.maximum(unit, inverse(jacobian.scaled(weights).column_sizes()))
        unit = found if first else np.where(unit > 0, unit, found)
        if unit.all():
            break
    return unit


class Scaled:
    """The Jacobian of the loose rows and variables, in `unit`, with rows of size 1."""

    def __init__(self, jacobian: Matrix, x: Array, loose: Array, unit: Array) -> None:
        self.sizes = jacobian.row_sizes(np.maximum(np.abs(x), unit * loose))
        self.loose, self.unit, self.weights = loose, unit * loose, loose * inverse(self.sizes)
        self.matrix = jacobian.scaled(self.weights, self.unit).add_diagonal(1.0 - loose)
        self._solve: Callable[[Array], Array] | None = None

    def solve(self, b: Array) -> Array:
        self._solve = self._solve or self.matrix.factorised()
        return self._solve(b)

    def newton(self, f: Array) -> Array:
        """Newton's step, in `unit`."""
        return self.solve(-f * self.weights)

    def response(self, sizes: Array | float = 1.0) -> Array:
        """How far each variable moves, in `unit`, when the rows change by about `sizes`.

        This estimates |inverse(A)| sizes, from two fixed changes. NaN where A is singular.
        """
        probes = 2 * scatter(2 * self.loose.shape[1]).reshape(2, -1) - 0.8
        first, second = (np.abs(self.solve(self.loose * sizes * probe)) for probe in probes)
        return np.maximum(first, second)

    def reach(self, sizes: Array | float = 1.0) -> Array:
        """The response, but at least 1; and 1 where the rows do not determine x."""
        once = self.response(sizes)
        twice = self.response(self.matrix.row_sizes(once))  # grows by that condition
        determined = max_per_run(twice * inverse(once)) < DETERMINED
        return np.where(determined[:, None], np.fmax(once, 1), 1)

    def condition(self) -> Array:
        return np.fmin(max_per_run(self.response()), np.inf)
