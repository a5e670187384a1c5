"""Telling a true stretch of solutions from a fading tail that has sunk below the rounding.

Both leave F level as some variables are scaled ever further one way. They differ at the other end.
A true stretch, as of max(0, 3 - x), ends at a kink or a jump. A tail surfaces gradually, as a last
digit that hardly changes at first, and then grows by orders of magnitude.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from problems.arrays import Array, any_true
from solvers.batch_problem import BatchProblem

# Factors on the variables, leading away from 1 in either direction.
OUTWARD = (1.01, 1.1, 1.4, 2, 4, 10, 30, 100, 1e3, 1e6, 1e12)
INWARD = (0.99, 0.9, 0.7, 0.5, 0.25, 0.1, 1e-2, 1e-4, 1e-8, 0, -0.01, -0.3, -1, -2, -4, -10, -30)
INWARD += (-100, -1e3, -1e6)  # type: ignore[assignment]
BESIDE = 1e-4  # relative; a kink has grown far more by then
UNDERFLOW = 1e-150  # a change this small has left the range of the numbers, or its square has

Change = Callable[[Array, Array], Array]  # of F, for some of the points, with a factor for each


@dataclass
class Ray:
    """F as the variables `moved` are scaled. A change within `level` counts as none."""

    model: BatchProblem
    runs: Array
    x: Array
    f: Array
    moved: Array
    level: Array

    def point(self, i: Array, factor: Array) -> Array:
        x = self.x[i]
        scaled = np.where(x == 0, factor[:, None] - 1, factor[:, None] * x)
        return self.model.box(self.runs[i]).clip(np.where(self.moved[i], scaled, x))

    def change(self, i: Array, factor: Array) -> Array:
        """0 where it is within the level, and NaN where F is undefined."""
        size = np.abs(self.model.probe(self.runs[i], self.point(i, factor)) - self.f[i])
        return np.where((size <= self.level[i]) | (self.level[i] == np.inf), 0.0, size)

    def ever_changes(self) -> Array:
        all_ = np.arange(len(self.x))
        return np.isin(all_, _bracket(self.change, all_, OUTWARD + INWARD)[0])

    def tails(self) -> Array:
        """The rows of F that are tails along it."""
        found, all_ = np.zeros_like(self.moved), np.arange(len(self.x))
        for ahead, back in ((OUTWARD, INWARD), (INWARD, OUTWARD)) if len(all_) else ():
            # Several looks, since rounding may flicker between zero and its last digit.
            factors = [np.full(len(all_), factor) for factor in ahead[-3:]]
            quiet = [~(self.change(all_, factor) > 0).any(axis=1) for factor in factors]
            far = (np.abs(self.point(all_, factors[-1])) > np.abs(self.x)).any(axis=1)
            level = np.flatnonzero(np.logical_or.reduce(quiet) & far)
            i, low, high = _bracket(self.change, level, back)
            if len(i):
                found[i] |= _surfaces(self.change, i, low, high)
        return found


def _bracket(change: Change, i: Array, factors: tuple[float, ...]) -> tuple[Array, Array, Array]:
    """The points at which F changes again, with the last factor before that and the first after."""
    low, high = np.ones(len(i)), np.full(len(i), np.nan)
    for factor in factors:
        if not len(k := np.flatnonzero(np.isnan(high))):
            break
        awake = (change(i[k], np.full(len(k), factor)) != 0).any(axis=1)
        high[k[awake]], low[k[~awake]] = factor, factor
    ended = ~np.isnan(high)
    return i[ended], low[ended], high[ended]


def _surfaces(change: Change, i: Array, low: Array, high: Array) -> Array:
    growing = np.abs(high) > np.abs(low)
    sign, a, b = np.sign(low + high), np.abs(low).view(np.int64), np.abs(high).view(np.int64)
    while any_true(open_ := np.abs(a - b) > 2**22):  # bisecting the bits finds an edge at any size
        middle = np.where(open_, a // 2 + b // 2, b)
        awake = (change(i, sign * middle.view(float)) != 0).any(axis=1)
        a, b = np.where(awake, a, middle), np.where(awake, middle, b)
    edge = sign * b.view(float)
    first = change(i, edge)
    beside = change(i, edge * np.where(growing, 1 + BESIDE, 1 - BESIDE))
    further = [np.where(growing, *pair) for pair in ((1.3, 0.7), (4, 0.25), (16, 1e-3), (1, 1e-9))]
    peak = np.fmax.reduce([change(i, edge * factor) for factor in further])
    gradual = (beside <= 4 * first) & (peak >= 1e3 * first)
    underflowed = (first < UNDERFLOW) & (np.abs(edge - 1) > 1e-7)[:, None]  # not a root like x**20
    return (first > 0) & (gradual | underflowed)
