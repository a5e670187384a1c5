"""The equations that Newton's method solves: Phi(x) = 0, for the problem with scaled rows.

`reformulation` defines Phi. Its merit function is Psi = |Phi|^2 / 2, and its Newton matrix is

    H = diag(by_x) + diag(by_f) W F'(x),

where W holds the weights of the rows. Tunneling, deflation and the proximal method solve variations
of these equations, as subclasses of `System`. They keep their data in arrays with an entry for
every run of the batch, so that a `Point` only has to carry its `runs`.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from problems.arrays import HALF, Array, any_true, dot
from solvers.batch_problem import Batch, BatchProblem
from solvers.linalg.matrix import Matrix
from solvers.methods.method import Monitor, Starts
from solvers.options import Options
from solvers.reformulation import Reformulation

SMALLEST_SIZE = 1e-280  # a row or column below this is left unscaled, or products would overflow
EQUILIBRATION_PASSES = 10  # each about halves the logarithm of the imbalance


@dataclass
class Point(Batch):
    """An iterate of a system of equations."""

    x: Array
    f: Array  # the model's own F, unscaled
    phi: Array  # the system's equations
    merit: Array  # Psi
    log_merit: Array  # the logarithm of what the line search lowers: Psi, times any pole

    @property
    def level(self) -> Array:
        """The released name of `log_merit`, which users' escapes read."""
        return self.log_merit


@dataclass
class Scaling:
    """Weights for the rows of F and units for the variables, fixed for each run by one Jacobian.

    Both are (batch, n), and are filled in only for the runs that were scaled. None stands for 1.
    """

    row_weights: Array | None
    column_units: Array | None
    _runs: Array | None = None  # those last asked for, and their weights
    _weights: Array | None = None

    @staticmethod
    def at(model: BatchProblem, kind: str, runs: Array, x: Array, f: Array) -> "Scaling":
        """Return the scaling at x, where F is f.

        "rows" makes each row's largest slope 1. "relative" first measures each variable in units
        of its own size, and also keeps each scaled |F_i| within 1.
        """
        if kind == "none":
            return Scaling(None, None)
        weights, units = np.empty(model.shape), None
        if kind == "relative":
            units = np.empty(model.shape)
            units[runs] = model.box(runs).unit(x)
        for part, jacobian in model.jacobians(runs, x, f):
            if units is None:
                weights[runs[part]] = inverse(jacobian.row_sizes())
            else:
                weights[runs[part]] = relative_weights(jacobian, units[runs[part]], f[part])
        return Scaling(weights, units)

    def weights(self, runs: Array) -> Array | None:
        if runs is not self._runs and self.row_weights is not None:
            self._runs, self._weights = runs, self.row_weights.take(runs, axis=0)
        return self._weights

    def units(self, runs: Array) -> Array | None:
        return None if self.column_units is None else self.column_units.take(runs, axis=0)


@dataclass
class System:
    """Phi and its Newton matrix for one batch, and the monitor that is told of the iterates."""

    model: BatchProblem
    monitor: Monitor
    options: Options
    scaling: Scaling
    reformulation: Reformulation

    @staticmethod
    def start(
        model: BatchProblem, starts: Starts, monitor: Monitor, options: Options
    ) -> tuple["System", Point]:
        """Record the starts. Return the system scaled at them, and the points of the live runs."""
        scaling = Scaling.at(model, options.scaling, starts.runs, starts.x, starts.f)
        reformulation = Reformulation.of(model.bounds, options.penalty)
        system = System(model, monitor, options, scaling, reformulation)
        point = system.point(starts.runs, starts.x, starts.f)
        return system, point.take(monitor.start(starts, point.merit))

    def inside(self, runs: Array, x: Array) -> Array:
        """Return the point at which F is evaluated for the iterate x."""
        return self.model.box(runs).clip(x) if self.options.bounds == "clip" else x

    def projected(self, runs: Array, x: Array) -> Array:
        """Return the iterate that a step to x leads to."""
        box = self.model.box(runs)
        if self.options.bounds == "project":
            return box.clip(x)
        # Outside its bounds, nothing in Phi would draw the variable of an equality back.
        return x if box.equations is None else np.where(box.equations, box.clip(x), x)

    def evaluate(self, runs: Array, x: Array) -> Point:
        """Return the iterate x, at the cost of one evaluation of F."""
        x = self.projected(runs, x)
        return self.point(runs, x, self.model.values(runs, self.inside(runs, x)))

    def point(self, runs: Array, x: Array, f: Array) -> Point:
        """Return the iterate x, where F is known to be f."""
        scaled, units = self.scaled(runs, x, f), self.scaling.units(runs)
        phi = self.reformulation.take(runs).phi(x, scaled, units)
        merit = HALF * dot(phi, phi)
        return Point(runs, x, f, phi, merit, np.log(merit))

    def scaled(self, runs: Array, x: Array, f: Array) -> Array:
        """Return the function that takes the place of F in Phi."""
        weights = self.scaling.weights(runs)
        return f if weights is None else f * weights

    def partials(self, point: Point) -> tuple[Array, Array]:
        """Return (by_x, by_f): the derivatives of each Phi_i by x_i and by the scaled F_i."""
        runs, scaled = point.runs, self.scaled(point.runs, point.x, point.f)
        return self.reformulation.take(runs).partials(point.x, scaled, self.scaling.units(runs))

    def jacobians(self, point: Point, factors: Array) -> Iterator[tuple[slice, Matrix]]:
        """Yield diag(factors) W F'(x), for a slice of the points at a time."""
        weights = self.scaling.weights(point.runs)
        if weights is not None:
            factors = factors * weights
        inside, fixed = self.inside(point.runs, point.x), self.model.bounds.fixed
        columns = None  # 0 for a variable that is clipped or fixed, since F does not change with it
        if len(fixed) or (inside is not point.x and any_true(inside != point.x)):
            columns = (inside == point.x).astype(float)
            columns[:, fixed] = 0.0
        for part, jacobian in self.model.jacobians(point.runs, inside, point.f):
            yield part, jacobian.scaled(factors[part], None if columns is None else columns[part])

    def matrices(self, point: Point) -> Iterator[tuple[slice, Matrix]]:
        """Yield the Newton matrices H, for a slice of the points at a time."""
        by_x, by_f = self.partials(point)
        for part, matrix in self.jacobians(point, by_f):
            yield part, matrix.add_diagonal(by_x[part])

    def gradient(self, point: Point) -> Array:
        """Return the gradient of Psi, which is H' Phi."""
        gradient = np.empty_like(point.x)
        for part, matrix in self.matrices(point):
            gradient[part] = matrix.transposed_times(point.phi[part])
        return gradient

    def pole_gradient(self, point: Point) -> Array | None:
        """Return the gradient of log m if the equations are m(x) Phi(x) = 0, and else None."""
        return None

    def merit(self, point: Point) -> Array:
        """Return Psi of the problem itself, not of a variation, for the history."""
        return point.merit

    def record(self, phase: str, point: Point, step: Array | None = None) -> Array:
        """Count an iterate, and return a mask of the runs that are live. A jump has no `step`."""
        # The ledger reads these later, and a user's escape may go on to change its own arrays.
        step, merit = (
            np.zeros(len(point)) if step is None else step.copy(),
            self.merit(point).copy(),
        )
        x = self.inside(point.runs, point.x)
        return self.monitor.record(point.runs, x, point.f, step, phase, merit)


def inverse(size: Array) -> Array:
    """Return the factor 1 / size, or 1 where there is nothing to scale."""
    return 1 / np.where(size > SMALLEST_SIZE, size, 1.0)


def relative_weights(jacobian: Matrix, unit: Array, f: Array) -> Array:
    """Return weights that keep each row's value, and its slopes per `unit`, within 1."""
    return inverse(np.maximum(jacobian.row_sizes(unit), np.abs(f)))


def equilibrate(jacobian: Matrix, moving: Array) -> Array:
    """Return d such that each row and column of diag(d) J diag(d) has a largest entry near 1.

    d is 0 for variables that are not `moving`. The same factors on both sides keep a monotone
    problem monotone. D. Ruiz, "A scaling algorithm to equilibrate both rows and columns norms in
    matrices".
    """
    d = np.array(moving, dtype=float)
    for _ in range(EQUILIBRATION_PASSES):
        scaled = jacobian.scaled(d, d)
        d *= np.sqrt(inverse(np.maximum(scaled.row_sizes(), scaled.column_sizes())))
    return d
