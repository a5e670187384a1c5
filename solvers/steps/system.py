"""The equations that Newton's method solves: Phi(x) = 0 for the scaled problem.

Escapes solve variations of them, as subclasses. Data that differs between runs is kept in arrays
with a row for every run of the batch, so that a `Point` only has to carry its `rows`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from problems.arrays import Array, any_true, dot
from solvers.batch import Batch
from solvers.batch_problem import BatchProblem
from solvers.core.report import Report, Starts
from solvers.equations.reformulation import Reformulation
from solvers.equations.scaling import Scaling
from solvers.linalg.matrix import Matrix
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
    model: BatchProblem
    report: Report
    options: NewtonOptions
    scaling: Scaling
    reformulation: Reformulation

    @staticmethod
    def start(
        model: BatchProblem, starts: Starts, report: Report, options: NewtonOptions
    ) -> tuple["System", Point]:
        """Report the starts; return the system scaled at them, and the points of the live runs."""
        scaling = Scaling.at(model, options.scaling, starts.runs, starts.x, starts.f)
        system = System(
            model, report, options, scaling, Reformulation(model.bounds, options.penalty)
        )
        point = system.point(starts.runs, starts.x, starts.f)
        return system, point.take(report.start(starts, point.merit))

    def inside(self, runs: Array, x: Array) -> Array:
        """Where F is evaluated for the iterate x."""
        return self.model.box(runs).clip(x) if self.options.bounds == "clip" else x

    def projected(self, runs: Array, x: Array) -> Array:
        box = self.model.box(runs)
        if self.options.bounds == "project":
            return box.clip(x)
        # Outside its bounds, nothing in Phi would draw the variable of an equality back.
        return x if box.equations is None else np.where(box.equations, box.clip(x), x)

    def evaluate(self, runs: Array, x: Array) -> Point:
        x = self.projected(runs, x)
        return self.point(runs, x, self.model.values(runs, self.inside(runs, x)))

    def point(self, runs: Array, x: Array, f: Array) -> Point:
        """The iterate x, where F is known to be f."""
        scaled, units = self.scaled(runs, x, f), self.scaling.units(runs)
        phi = self.reformulation.take(runs).phi(x, scaled, units)
        merit = 0.5 * dot(phi, phi)
        return Point(runs, x, f, phi, merit, np.log(merit))

    def scaled(self, runs: Array, x: Array, f: Array) -> Array:
        """The function that takes the place of F in Phi."""
        weights = self.scaling.weights(runs)
        return f if weights is None else f * weights

    def partials(self, point: Point) -> tuple[Array, Array]:
        """The derivatives of Phi with respect to x and to the scaled function, entry by entry."""
        runs, scaled = point.runs, self.scaled(point.runs, point.x, point.f)
        return self.reformulation.take(runs).partials(point.x, scaled, self.scaling.units(runs))

    def matrices(
        self, point: Point, partials: tuple[Array, Array] | None = None
    ) -> Iterator[tuple[slice, Matrix]]:
        """The Newton matrices H, in consecutive blocks of the batch."""
        by_x, by_f = partials or self.partials(point)
        weights = self.scaling.weights(point.runs)
        if weights is not None:
            by_f *= weights
        inside, fixed = self.inside(point.runs, point.x), self.model.bounds.fixed
        columns = None  # 0 for a variable that is clipped or fixed, since F does not change with it
        if len(fixed) or (inside is not point.x and any_true(inside != point.x)):
            columns = (inside == point.x).astype(float)
            columns[:, fixed] = 0.0
        for part, jacobian in self.model.jacobians(point.runs, inside, point.f):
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
        x = self.inside(point.runs, point.x)
        return self.report(point.runs, x, point.f, step, phase, self.merit(point))
