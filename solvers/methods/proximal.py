"""Proximal-point regularisation.

The problem with F(x) + lambda (x - c) in place of F is easy for large lambda. We solve it loosely,
move the centre c to its solution, and repeat, with a smaller lambda after a success and a larger
one after a failure. The centres follow the flow x' = -F(x), so Psi may rise on the way.

The problem is scaled afresh at each centre. Slopes may change by many orders of magnitude along the
flow, and with the scaling of the start a single lambda would freeze some rows and free others.

S. C. Billups and M. C. Ferris, "QPCOMP: a quadratic programming based solver for mixed
complementarity problems".
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from problems.arrays import Array
from solvers.batch_problem import BatchProblem
from solvers.methods.escapes import Traps
from solvers.methods.method import Monitor, NewtonTypeMethod, Starts
from solvers.methods.newton import newton
from solvers.methods.system import Point, Scaling, System

ITERATIONS = 5  # of Newton's method for one centre
LOOSELY = 0.01  # the share of its first merit at which a regularised problem counts as solved
FIRST, LARGEST = 1.0, 1e8  # lambda, for the scaled problem
AFTER_EASY, AFTER_HARD, AFTER_FAILURE = 0.5, 0.8, 5.0  # factors on lambda
EASY = 2  # iterations
# A subproblem that needs short or uphill steps is too ambitious: its solution may lie far off the
# flow, where F saturates and nothing pulls x back. Better to fail it, and raise lambda.
MIN_STEP = 0.4


@dataclass
class ProximalSystem(System):
    """The equations of the problem with F(x) + lambda (x - c) in place of F."""

    original: System
    centres: Array  # c, with an entry for every run of the batch
    strength: Array  # lambda, likewise

    def stiffness(self, runs: Array) -> Array:
        """Return lambda per unit of each variable."""
        units = self.scaling.units(runs)
        return self.strength[runs, None] / (1.0 if units is None else units)

    def scaled(self, runs: Array, x: Array, f: Array) -> Array:
        return super().scaled(runs, x, f) + self.stiffness(runs) * (x - self.centres[runs])

    def partials(self, point: Point) -> tuple[Array, Array]:
        by_x, by_f = super().partials(point)
        return by_x + by_f * self.stiffness(point.runs), by_f

    def merit(self, point: Point) -> Array:
        return self.original.point(point.runs, point.x, point.f).merit


@dataclass(frozen=True, kw_only=True)
class Flow(NewtonTypeMethod):
    """Follows the chain of regularised problems from the start itself, with no trap to escape."""

    def run(self, model: BatchProblem, starts: Starts, monitor: Monitor) -> None:
        follow_flow(*System.start(model, starts, monitor, self.options))


def escape(system: System, trapped: Point) -> Point:
    """Follow the flow from each trap, and return the points at which it has left the trap."""
    return follow_flow(system, trapped, until=Traps.at(system, trapped).escaped)


def follow_flow(
    system: System, point: Point, until: Callable[[Point], Array] | None = None
) -> Point:
    """Move the centres until each run ends or meets `until`, and return the points that met it."""
    model = system.model
    options = replace(system.options, bounds="project", memory=1, min_step=MIN_STEP)
    centres, values = np.empty((2, *model.shape))  # values are F at the centres
    strength = np.full(len(centres), FIRST)
    goal = np.zeros(len(centres))  # the merit at which a subproblem counts as solved
    runs = point.runs
    centres[runs] = system.inside(runs, point.x)
    values[runs] = point.f
    arrived = [point.take(slice(0))]
    while len(runs):
        x, f = centres[runs], values[runs]
        scaling = Scaling.at(model, options.scaling, runs, x, f)
        regularised = ProximalSystem(
            model, system.monitor, options, scaling, system.reformulation, system, centres, strength
        )
        start = regularised.point(runs, x, f)
        goal[runs] = LOOSELY * start.merit
        ends = newton(
            regularised,
            start,
            "proximal",
            limit=ITERATIONS,
            target=lambda new: new.merit <= goal[new.runs],
        )
        solved = ends.reached > 0
        after_success = np.where(ends.reached <= EASY, AFTER_EASY, AFTER_HARD)
        strength[ends.runs] *= np.where(solved, after_success, AFTER_FAILURE)

        moved = system.evaluate(ends.runs[solved], ends.x[solved])
        centres[moved.runs] = moved.x
        values[moved.runs] = moved.f
        runs = ends.runs[strength[ends.runs] < LARGEST]
        if until is not None:
            arrived.append(moved.take(until(moved)))
            runs = np.setdiff1d(runs, arrived[-1].runs)
    return Point.join(arrived)
