"""The equations that Newton's method solves: Phi(x) = 0 for the scaled problem.

Escapes solve variations of them, as subclasses. Data that differs between runs is kept in arrays
with a row for every run of the batch, so that a `Point` only has to carry its `rows`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from problems.arrays import Array, dot, some
from solvers.batch import Batch
from solvers.core.report import Report, Starts
from solvers.equations.reformulation import Reformulation
from solvers.equations.scaling import Scaling
from solvers.linalg.matrix import Matrix
from solvers.model import Model
from solvers.options import Options


@dataclass(frozen=True, kw_only=True)
class NewtonOptions:
    """Those of `Options` that shape the equations, Newton's steps on them, and the escapes."""

    rho: float = Options.rho
    p: float = Options.p
    beta: float = Options.beta
    sigma: float = Options.sigma
    delta: float = Options.delta
    max_direction: float = Options.max_direction
    gamma: float = Options.gamma
    penalty: float = Options.penalty
    memory: int = Options.memory
    min_step: float = Options.min_step
    patience: int = Options.patience
    damped: bool = Options.damped
    scaling: str = Options.scaling
    bounds: str = Options.bounds
    filled_r: float = Options.filled_r
    filled_rho: float = Options.filled_rho
    theta: Any = Options.theta
    filled_steps: int = Options.filled_steps
    filled_stride: float = Options.filled_stride
    wolfe_decrease: float = Options.wolfe_decrease
    wolfe_curvature: float = Options.wolfe_curvature
    pole_strength: float = Options.pole_strength
    tunneling_steps: int = Options.tunneling_steps
    settling_steps: int = Options.settling_steps
    near_radius: float = Options.near_radius
    middle_radius: float = Options.middle_radius
    far_radius: float = Options.far_radius
    active_set: bool = False  # on a linear problem, such steps for as long as they go well


@dataclass
class Point(Batch):
    """An iterate of a system of equations."""

    x: Array
    f: Array  # the model's own F, unscaled
    phi: Array  # the system's equations
    merit: Array  # half the squared norm of phi
    level: Array  # the logarithm of what the line search minimises


@dataclass
class System:
    model: Model
    report: Report
    options: NewtonOptions
    scaling: Scaling
    reformulation: Reformulation

    @staticmethod
    def start(
        model: Model, starts: Starts, report: Report, options: NewtonOptions
    ) -> tuple["System", Point]:
        """Report the starts; return the system scaled at them, and the points of the live runs."""
        scaling = Scaling.at(model, options.scaling, starts.rows, starts.x, starts.f)
        system = System(
            model, report, options, scaling, Reformulation(model.bounds, options.penalty)
        )
        point = system.point(starts.rows, starts.x, starts.f)
        return system, point.take(report.start(starts, point.merit))

    def inside(self, rows: Array, x: Array) -> Array:
        """Where F is evaluated for the iterate x."""
        return self.model.box(rows).clip(x) if self.options.bounds == "clip" else x

    def projected(self, rows: Array, x: Array) -> Array:
        box = self.model.box(rows)
        if self.options.bounds == "project":
            return box.clip(x)
        # Outside its bounds, nothing in Phi would draw the variable of an equality back.
        return x if box.equations is None else np.where(box.equations, box.clip(x), x)

    def evaluate(self, rows: Array, x: Array) -> Point:
        x = self.projected(rows, x)
        return self.point(rows, x, self.model.values(rows, self.inside(rows, x)))

    def point(self, rows: Array, x: Array, f: Array) -> Point:
        """The iterate x, where F is known to be f."""
        scaled, units = self.scaled(rows, x, f), self.scaling.units(rows)
        phi = self.reformulation.take(rows).phi(x, scaled, units)
        merit = 0.5 * dot(phi, phi)
        return Point(rows, x, f, phi, merit, np.log(merit))

    def scaled(self, rows: Array, x: Array, f: Array) -> Array:
        """The function that takes the place of F in Phi."""
        weights = self.scaling.weights(rows)
        return f if weights is None else f * weights

    def partials(self, point: Point) -> tuple[Array, Array]:
        """The derivatives of Phi with respect to x and to the scaled function, entry by entry."""
        rows, scaled = point.rows, self.scaled(point.rows, point.x, point.f)
        return self.reformulation.take(rows).partials(point.x, scaled, self.scaling.units(rows))

    def matrices(
        self, point: Point, partials: tuple[Array, Array] | None = None
    ) -> Iterator[tuple[slice, Matrix]]:
        """The Newton matrices H, in consecutive blocks of the batch."""
        by_x, by_f = partials or self.partials(point)
        weights = self.scaling.weights(point.rows)
        if weights is not None:
            by_f *= weights
        inside, fixed = self.inside(point.rows, point.x), self.model.bounds.fixed
        columns = None  # 0 for a variable that is clipped or fixed, since F does not change with it
        if len(fixed) or (inside is not point.x and some(inside != point.x)):
            columns = (inside == point.x).astype(float)
            columns[:, fixed] = 0.0
        for part, jacobian in self.model.jacobians(point.rows, inside, point.f):
            matrix = jacobian.scaled(by_f[part], None if columns is None else columns[part])
            yield part, matrix.add_diagonal(by_x[part])

    def gradient(self, point: Point) -> Array:
        """The gradient of the merit function, H' Phi."""
        gradient = np.empty_like(point.x)
        for part, matrix in self.matrices(point):
            gradient[part] = matrix.transposed_times(point.phi[part])
        return gradient

    def pole_gradient(self, point: Point) -> Array | None:
        """The gradient of log m, if the equations are m(x) Phi(x) = 0."""
        return None

    def merit(self, point: Point) -> Array:
        """Psi of the problem itself, for the history."""
        return point.merit

    def record(self, phase: str, point: Point, step: Array | None = None) -> Array:
        """Report an iterate; return which rows are still live. A jump has no step length."""
        step = np.zeros(len(point)) if step is None else step
        x = self.inside(point.rows, point.x)
        return self.report(point.rows, x, point.f, step, phase, self.merit(point))
