"""The equations that Newton's method solves: Phi(x) = 0 for the scaled problem.

Escapes solve variations of them, as subclasses. Data that differs between runs is kept in arrays
with a row for every run of the batch, so that a `Point` only has to carry its `rows`.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from problems.arrays import Array, dot, some
from solvers.batch import Point
from solvers.core.ledger import Runs
from solvers.equations.reformulation import Reformulation
from solvers.equations.scaling import Scaling
from solvers.linalg.dense import Matrix
from solvers.options import Options


@dataclass
class System:
    runs: Runs
    options: Options
    scaling: Scaling
    reformulation: Reformulation

    @staticmethod
    def at(runs: Runs, options: Options, rows: Array, x: Array, f: Array) -> "System":
        """The system for these runs, scaled at x, where F is f."""
        scaling = Scaling.at(runs, options.scaling, rows, x, f)
        return System(runs, options, scaling, Reformulation(runs.model.box, options.penalty))

    def inside(self, x: Array) -> Array:
        """Where F is evaluated for the iterate x."""
        return self.runs.model.box.clip(x) if self.options.bounds == "clip" else x

    def projected(self, x: Array) -> Array:
        box = self.runs.model.box
        if self.options.bounds == "project":
            return box.clip(x)
        # Outside its bounds, nothing in Phi would draw the variable of an equality back.
        return x if box.equations is None else np.where(box.equations, box.clip(x), x)

    def evaluate(self, rows: Array, x: Array) -> Point:
        x = self.projected(x)
        return self.point(rows, x, self.runs.model.values(rows, self.inside(x)))

    def point(self, rows: Array, x: Array, f: Array) -> Point:
        """The iterate x, where F is known to be f."""
        phi = self.reformulation.phi(x, self.scaled(rows, x, f), self.scaling.units(rows))
        merit = 0.5 * dot(phi, phi)
        return Point(rows, x, f, phi, merit, np.log(merit))

    def scaled(self, rows: Array, x: Array, f: Array) -> Array:
        """The function that takes the place of F in Phi."""
        weights = self.scaling.weights(rows)
        return f if weights is None else f * weights

    def partials(self, point: Point) -> tuple[Array, Array]:
        """The derivatives of Phi with respect to x and to the scaled function, entry by entry."""
        scaled = self.scaled(point.rows, point.x, point.f)
        return self.reformulation.partials(point.x, scaled, self.scaling.units(point.rows))

    def matrices(self, point: Point) -> Iterator[tuple[slice, Matrix]]:
        """The Newton matrices H, in consecutive blocks of the batch."""
        by_x, by_f = self.partials(point)
        weights = self.scaling.weights(point.rows)
        if weights is not None:
            by_f *= weights
        inside, fixed = self.inside(point.x), self.runs.model.box.fixed
        felt = None  # F does not feel a variable that is clipped or fixed
        if len(fixed) or (inside is not point.x and some(inside != point.x)):
            felt = (inside == point.x).astype(float)
            felt[:, fixed] = 0.0
        for part, jacobian in self.runs.model.jacobians(point.rows, inside, point.f):
            matrix = jacobian.scaled(by_f[part], None if felt is None else felt[part])
            yield part, matrix.add_diagonal(by_x[part])

    def gradient(self, point: Point) -> Array:
        """The gradient of the merit function, H' Phi."""
        gradient = np.empty_like(point.x)
        for part, matrix in self.matrices(point):
            gradient[part] = matrix.transposed_times(point.phi[part])
        return gradient

    def pull(self, point: Point) -> Array | None:
        """The gradient of log m, if the equations are m(x) Phi(x) = 0."""
        return None

    def merit(self, point: Point) -> Array:
        """Psi of the problem itself, for the history."""
        return point.merit

    def record(self, phase: str, point: Point, step: Array | None = None) -> Array:
        """Report an iterate; return which rows are still live. A jump has no step length."""
        step = np.zeros(len(point)) if step is None else step
        x, merit = self.inside(point.x), self.merit(point)
        return self.runs.record(phase, point.rows, x, point.f, merit, step)
