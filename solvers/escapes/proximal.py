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
from typing import Any

import numpy as np

from problems.arrays import Array
from solvers.algorithms.newton import newton
from solvers.batch_problem import BatchProblem
from solvers.core.method import Method
from solvers.core.report import Report, Starts
from solvers.equations.scaling import Scaling
from solvers.escapes.attempts import Traps
from solvers.steps.system import NewtonOptions, Point, System

ITERATIONS = 5  # of Newton's method for one centre
LOOSELY = 0.01  # the share of its first merit at which a regularised problem counts as solved
FIRST, LARGEST = 1.0, 1e8  # lambda, for the scaled problem
AFTER_EASY, AFTER_HARD, AFTER_FAILURE = 0.5, 0.8, 5.0  # factors on lambda
EASY = 2  # iterations
# A subproblem that needs short or uphill steps is too ambitious: its solution may lie far off the
# flow, where F saturates and nothing pulls x back. Better to fail it, and raise lambda.
CAUTIOUS: dict[str, Any] = {"bounds": "project", "memory": 1, "min_step": 0.4}


@dataclass
class Proximal(System):
    original: System
    centres: Array  # one row for every run of the batch
    strength: Array  # lambda, likewise

    def stiffness(self, runs: Array) -> Array:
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
class Flow(NewtonOptions, Method):
    """The chain of regularised problems from the start itself, with no trap to escape."""

    def run(self, model: BatchProblem, starts: Starts, report: Report) -> None:
        follow(*System.start(model, starts, report, self))


def escape(system: System, trapped: Point) -> Point:
    return follow(system, trapped, Traps.at(system, trapped).escaped)


def follow(system: System, point: Point, until: Callable[[Point], Array] | None = None) -> Point:
    """Move the centres until each run ends, or meets `until`; return the points that met it."""
    model, arrived = system.model, [point.take(slice(0))]
    options = replace(system.options, **CAUTIOUS)
    centres, values = np.empty((2, *model.shape))
    strength, goal = np.full(len(centres), FIRST), np.zeros(len(centres))
    runs = point.runs
    centres[runs], values[runs] = system.inside(runs, point.x), point.f
    while len(runs):
        x, f = centres[runs], values[runs]
        scaling = Scaling.at(model, options.scaling, runs, x, f)
        inner = Proximal(
            model, system.report, options, scaling, system.reformulation, system, centres, strength
        )
        start = inner.point(runs, x, f)
        goal[runs] = LOOSELY * start.merit
        left = newton(
            inner, start, "proximal", limit=ITERATIONS, target=lambda p: p.merit <= goal[p.runs]
        )
        reached, easy = left.reached > 0, left.reached <= EASY
        strength[left.runs] *= np.where(
            reached, np.where(easy, AFTER_EASY, AFTER_HARD), AFTER_FAILURE
        )
        moved = system.evaluate(left.runs[reached], left.x[reached])
        centres[moved.runs], values[moved.runs] = moved.x, moved.f
        runs = left.runs[strength[left.runs] < LARGEST]
        if until is not None:
            arrived.append(moved.take(until(moved)))
            runs = np.setdiff1d(runs, arrived[-1].runs)
    return Point.join(arrived)
