"""Curves of solutions in y = (x, p), one cell at a time.

In a *cell*, each variable is on its lower bound, free, or on its upper bound, so the solutions obey
n smooth equations. The cell's *margins* must stay at least 0: a free variable's gaps to its bounds,
the F of one that is held, and the gaps of p to the ends of its range.

E. Allgower and K. Georg, "Introduction to numerical continuation methods".
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import InputError
from problems.parametric.varied import Varied
from solvers.batch_problem import BatchProblem
from solvers.draws import Draws
from solvers.linalg.matrix import Matrix
from solvers.parametric.branches.factors import Factors

LOWER, FREE, UPPER = -1, 0, 1
SETTLED, ROUNDING = 1e-10, 1e-7  # Newton steps, in units: one that ends it, and one that may stall
ON = 1e-8  # a margin that counts as 0
SAME = 1e-5  # a distance between points that count as one
BORDER = 8  # entries of a tangent that border a sparse matrix, which a full row would fill
ONE = np.zeros(1, dtype=int)


@dataclass
class Point:
    """With F and the bounds, and their slopes."""

    y: Array
    cell: Array
    f: Array
    lower: Array
    upper: Array
    J: Matrix
    slopes: Array  # of those three, in p
    unit: Array  # what a change in y is measured against
    tangent: Any = None  # of length 1
    turn: float = 0.0  # the sign of the bordered determinant, which changes at a crossing
    factors: Any = None

    def within(self, cell: Array) -> "Point":
        return replace(self, cell=cell, tangent=None)

    @cached_property
    def sizes(self) -> Array:
        """Of F's rows."""
        sizes = np.maximum(
            self.J.row_sizes(self.unit[None, :-1])[0], np.abs(self.slopes[0]) * self.unit[-1]
        )
        return np.where(sizes > 0, sizes, 1.0)

    @cached_property
    def weights(self) -> Array:
        """Of a length, in which all the variables together count as much as p."""
        return np.append(np.full(len(self.f), 0.5 / np.sqrt(len(self.f))), 1.0) / self.unit

    def length(self, d: Array) -> float:
        return float(np.linalg.norm(d * self.weights))

    def residual(self) -> Array:
        x = self.y[:-1]
        return np.choose(self.cell + 1, [x - self.lower, self.f, x - self.upper])

    def margins(self, ends: Array) -> Array:
        """In units: two for each variable, one for either side, and then two for p."""
        x, p = self.y[:-1], self.y[-1]
        margins = self._sides(x - self.lower, self.upper - x, self.f, p - ends[0], ends[1] - p)
        return np.where(self.watched, margins, np.inf)

    def rates(self, d: Array) -> Array:
        """Of the margins, along d."""
        dx, (df, dl, du) = d[:-1], self.slopes * d[-1]
        rates = self._sides(dx - dl, du - dx, df + self.J.times(dx[None])[0], d[-1], -d[-1])
        return np.where(self.watched, rates, 0.0)

    @cached_property
    def watched(self) -> Array:
        moving = (self.lower < self.upper) | (self.slopes[1] != self.slopes[2])
        low = moving & (self.cell != UPPER) & (self.lower > -np.inf)
        return np.concatenate(
            [low, moving & (self.cell != LOWER) & (self.upper < np.inf), [True] * 2]
        )

    def _sides(self, low: Array, high: Array, f: Array, *ends: float) -> Array:
        free, unit = self.cell == FREE, self.unit[:-1]
        low, high = (
            np.where(free, low / unit, f / self.sizes),
            np.where(free, high / unit, -f / self.sizes),
        )
        return np.concatenate([low, high, np.divide(ends, self.unit[-1])])

    def gradient(self, margin: int) -> Array:
        """Of one margin, in y."""
        n, (side, i) = len(self.f), divmod(margin, len(self.f))
        if margin >= 2 * n:
            return np.eye(1, n + 1, n)[0] * (1 if margin == 2 * n else -1) / self.unit[-1]
        own = np.eye(1, n, i)
        if self.cell[i] == FREE:
            return np.append(own, -self.slopes[1 + side, i]) * (1 - 2 * side) / self.unit[i]
        row = np.append(self.J.transposed_times(own), self.slopes[0, i])
        return np.asarray(row * (1 - 2 * side) / self.sizes[i])

    def normal(self, d: Array) -> Array:
        """A row that has a positive product with directions near d."""
        row = d * self.weights**2
        if len(row) > 200:
            row[np.argsort(-np.abs(d / self.unit))[BORDER:]] = 0.0
        return np.asarray(row)

    def factorised(self, border: Array) -> Factors:
        column = np.choose(self.cell + 1, [-self.slopes[1], self.slopes[0], -self.slopes[2]])
        return Factors(self.J.extended(0), self.cell == FREE, column, border, self.unit, self.sizes)

    def directed(self, factors: Factors) -> "Point | None":
        """With the tangent that has a positive product with the border of these factors."""
        t = factors.solve(np.eye(1, len(self.y), len(self.f))[0])
        if not np.isfinite(t).all():
            return None
        return replace(self, tangent=t / self.length(t), turn=factors.sign, factors=factors)


@dataclass
class Curves:
    varied: Varied
    ends: Array
    floor: Array  # the least unit of each variable

    def point(self, y: Array, cell: Array) -> Point | None:
        """None where the model is undefined. Past a bound, F goes on along its tangent."""
        p = np.clip(y[-1:], *self.ends)
        try:
            model = BatchProblem(self.varied.evaluator(p), ONE, Draws(y[None], 0))
        except (InputError, ValueError, ArithmeticError):
            return None
        box, x = model.bounds, model.bounds.clip(y[None, :-1])
        if not np.isfinite(f := model.probe(ONE, x)).all():
            return None
        ((_, J),) = model.jacobians(ONE, x, f)
        slopes = np.nan_to_num(self.varied.slopes(x[0], p)[:, :, 0])
        data = np.array([(f + J.times(y[:-1] - x))[0], box.lower, box.upper]) + slopes * (y[-1] - p)
        unit = np.append(np.maximum(np.abs(y[:-1]), self.floor), self.ends[1] - self.ends[0])
        return Point(y, cell, data[0], data[1], data[2], J, slopes, unit)

    def corrected(
        self,
        y: Array,
        cell: Array,
        condition: Callable[[Point], tuple[float, Array]],
        steps: int = 8,
    ) -> Point | None:
        """By Newton's method. `condition` gives one more equation's value and gradient."""
        last = np.inf
        for _ in range(steps):
            if (point := self.point(y, cell)) is None:
                return None
            value, border = condition(point)
            factors = point.factorised(border)
            step = factors.solve(-np.append(point.residual(), value))
            size = np.abs(step / point.unit).max()
            if size <= SETTLED or 0.5 * last < size <= ROUNDING:
                point.y, point.f = (
                    y + step,
                    point.f + point.J.times(step[None, :-1])[0] + point.slopes[0] * step[-1],
                )
                point.lower, point.upper = (
                    np.array([point.lower, point.upper]) + point.slopes[1:] * step[-1]
                )
                return point.directed(factors)
            if not size < min(2 * last, 1e3):
                return None
            y, last = y + step, size
        return None

    def across(self, y: Array, like: Point, d: Array) -> Point | None:
        """The point of the curve in the plane through y that lies across d."""
        normal = like.normal(d)
        return self.corrected(y, like.cell, lambda point: (normal @ (point.y - y), normal))

    def on_face(self, y: Array, cell: Array, margin: int) -> Point | None:
        """Where this margin is 0, with the tangent that leaves the cell there."""
        return self.corrected(
            y, cell, lambda at: (-at.margins(self.ends)[margin], -at.gradient(margin))
        )

    def between(self, a: Point, b: Point, key: Callable[[Point], Any], steps: int = 24) -> Point:
        """Where `key` changes, by bisection."""
        chord, first = b.y - a.y, key(a)
        for _ in range(steps):
            if (middle := self.across((a.y + b.y) / 2, a, chord)) is None:
                break
            if a.length(middle.y - (a.y + b.y) / 2) > a.length(b.y - a.y):  # on another branch
                break
            a, b = (middle, b) if key(middle) == first else (a, middle)
        return replace(a, y=(a.y + b.y) / 2)
