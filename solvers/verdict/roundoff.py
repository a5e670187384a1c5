"""What the Jacobian cannot tell, and values of F must: whether a term was lost to round-off.

tanh(x) - 1 has no root, but is exactly 0 in floating point from x = 19 on. max(0, 3 - x) is exactly
0 from x = 3 on, and all those points are solutions. We call the first a *tail*. Both stay level as
x is scaled further out, so we tell them apart at the other end, where F begins to change again. A
true stretch of solutions ends in a kink or a jump. A tail comes up gradually: first as a last digit
that hardly changes, and then by orders of magnitude.

Known limit: if F tends to 0 only as several variables grow together, and is already below
round-off, the point may be wrongly reported as solved.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from problems.arrays import Array, any_true
from solvers.batch_problem import Batch, BatchProblem
from solvers.verdict.backward_error import FLOAT, UNDERFLOW, BackwardError

# Over a nudge, F may differ from its tangent by this share. Finite differences are that good.
SLOPE_ERROR = 0.1
# Two rounding errors count as the same size within this factor: each may be a digit or two.
MARGIN = 4.0

# The factors by which we scale variables, leading away from 1. They are dense near 1, so as not to
# step over a narrow bump, and reach far enough for a tail that falls only like 1 / x.
OUTWARD = (1.01, 1.1, 1.4, 2, 4, 10, 30, 100, 1e3, 1e6, 1e12)
INWARD = (
    *(0.99, 0.9, 0.7, 0.5, 0.25, 0.1, 1e-2, 1e-4, 1e-8, 0),
    *(-0.01, -0.3, -1, -2, -4, -10, -30, -100, -1e3, -1e6),
)
# F must be level at one of the last few factors. One look is too few: its last digit may flicker.
FAR_LOOKS = 3
# This far past the edge of the level stretch, relatively, a kink has grown and a tail has not.
# The edge itself is located to the square of this.
BESIDE = 1e-4
# At one of these factors on the edge, a tail has grown by TAIL_GROWTH and a jump has not. Each pair
# holds the factor for an edge that was reached going outward, and that for going inward.
BEYOND = ((1.3, 0.7), (4, 0.25), (16, 1e-3), (1, 1e-9))
TAIL_GROWTH = 1e3


@dataclass
class SlopeCheck(Batch):
    """Whether F follows its Jacobian over a nudge. Each field is (runs, n)."""

    f: Array  # as `model.probe` gives it, since a trace rounds differently from the user's F
    change: Array  # of F over the nudge
    false: Array  # a mask of the binding rows that have no slopes, or do not follow them

    @classmethod
    def of(cls, model: BatchProblem, error: BackwardError, f: Array) -> Self:
        nudged = model.box(error.runs).clip(error.x + error.nudge)
        change = model.probe(error.runs, nudged) - f
        follows = np.abs(change - error.response) < SLOPE_ERROR * error.span
        return cls(error.runs, f, change, error.binding & ~follows)


@dataclass
class Ray:
    """F along a ray through each x, on which some of the variables are multiplied by a factor.

    In the methods, `i` holds positions among these runs, and `factor` one number for each.
    """

    model: BatchProblem
    runs: Array
    x: Array
    f: Array
    scaled: Array  # (runs, n): a mask of the variables that are multiplied
    noise: Array  # (runs, n): a change of a row up to this is none; infinite for a row to ignore

    def ever_changes(self) -> Array:
        """Return a mask of the runs in which F changes anywhere along the ray."""
        everyone = np.arange(len(self.runs))
        changing, _, _ = self._bracket(everyone, OUTWARD + INWARD)
        return np.isin(everyone, changing)

    def tails(self) -> Array:
        """Return a (runs, n) mask of the rows that are tails, in either direction."""
        found, everyone = np.zeros_like(self.scaled), np.arange(len(self.runs))
        for ahead, back in ((OUTWARD, INWARD), (INWARD, OUTWARD)):
            is_level = np.zeros(len(everyone), dtype=bool)
            for factor in ahead[::-1][:FAR_LOOKS]:
                change = self._change(everyone, np.full(len(everyone), factor))
                is_level |= ~(change > 0).any(axis=1)
            end = self._point(everyone, np.full(len(everyone), ahead[-1]))
            leads_out = (np.abs(end) > np.abs(self.x)).any(axis=1)  # no bound stops it
            i, level, changed = self._bracket(np.flatnonzero(is_level & leads_out), back)
            if len(i):
                found[i] |= self._rises_gradually(i, level, changed)
        return found

    def _point(self, i: Array, factor: Array) -> Array:
        """Return the points of the rays. No factor would move a variable at 0, so it is shifted."""
        x = self.x[i]
        moved = np.where(x == 0, factor[:, None] - 1, factor[:, None] * x)
        return self.model.box(self.runs[i]).clip(np.where(self.scaled[i], moved, x))

    def _change(self, i: Array, factor: Array) -> Array:
        """Return how much each row has changed: 0 within the noise, NaN where F is undefined."""
        size = np.abs(self.model.probe(self.runs[i], self._point(i, factor)) - self.f[i])
        return np.where((size <= self.noise[i]) | (self.noise[i] == np.inf), 0.0, size)

    def _has_changed(self, i: Array, factor: Array) -> Array:
        return (self._change(i, factor) != 0).any(axis=1)

    def _bracket(self, i: Array, factors: tuple[float, ...]) -> tuple[Array, Array, Array]:
        """Try the factors in turn, until F changes.

        Returns those of `i` where it does, the last factor before that, and the first one after.
        """
        level, changed = np.ones(len(i)), np.full(len(i), np.nan)
        for factor in factors:
            k = np.flatnonzero(np.isnan(changed))
            if not len(k):
                break
            has_changed = self._has_changed(i[k], np.full(len(k), factor))
            changed[k[has_changed]] = factor
            level[k[~has_changed]] = factor
        found = ~np.isnan(changed)
        return i[found], level[found], changed[found]

    def _edge(self, i: Array, level: Array, changed: Array) -> Array:
        """Return the first factor between the two at which F has changed.

        We bisect the bits of the factors, which finds an edge of any magnitude equally fast.
        """
        sign = np.sign(level + changed)
        before, after = np.abs(level).view(np.int64), np.abs(changed).view(np.int64)
        while any_true(is_wide := np.abs(before - after) > BESIDE**2 / FLOAT.eps):
            middle = np.where(is_wide, before // 2 + after // 2, after)
            has_changed = self._has_changed(i, sign * middle.view(float))
            before = np.where(has_changed, before, middle)
            after = np.where(has_changed, middle, after)
        return sign * after.view(float)

    def _rises_gradually(self, i: Array, level: Array, changed: Array) -> Array:
        """Return a mask of the rows that leave their level like a tail, between the two factors."""
        edge, outward = self._edge(i, level, changed), np.abs(changed) > np.abs(level)
        first = self._change(i, edge)
        beside = self._change(i, edge * np.where(outward, 1 + BESIDE, 1 - BESIDE))
        peak = np.fmax.reduce([self._change(i, edge * np.where(outward, *pair)) for pair in BEYOND])
        gradual = (beside <= MARGIN * first) & (peak >= TAIL_GROWTH * first)
        # A first change so small that its square underflows marks a tail too, however steep. But
        # if the edge is at x itself, then x is an isolated root, as 0 is of x**20.
        is_away = np.abs(edge - 1) > MARGIN * BESIDE**2
        underflowed = (first < np.sqrt(UNDERFLOW)) & is_away[:, None]
        return (first > 0) & (gradual | underflowed)
