"""Deflation: a tunneling pole on every known solution s,

    m(x) = product over s of (1 / |x - s|^2 + 1),

so that Newton's method on m(x) Phi(x) = 0 can converge only to other solutions.

P. E. Farrell, M. Croci and T. M. Surowiec, "Deflation for semismooth equations".
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from problems.arrays import Array, dot
from solvers.algorithms.newton import newton
from solvers.batch_problem import BatchProblem
from solvers.core.method import Method
from solvers.core.report import Report, Starts
from solvers.steps.system import NewtonOptions, Point, System


@dataclass
class Deflated(System):
    known: Array
    size: Array  # the unit of distance in each variable

    def _offsets(self, x: Array) -> Iterator[tuple[Array, Array]]:
        for solution in self.known:
            offset = (x - solution) / self.size
            yield offset, dot(offset, offset)

    def point(self, runs: Array, x: Array, f: Array) -> Point:
        point = super().point(runs, x, f)
        for _, squared in self._offsets(x):
            point.level += 2 * np.log1p(1 / squared)
        return point

    def pole_gradient(self, point: Point) -> Array:
        gradient = np.zeros_like(point.x)
        for offset, squared in self._offsets(point.x):
            gradient -= 2 * offset / (self.size * (squared * (1 + squared))[:, None])
        return gradient


@dataclass(frozen=True, kw_only=True)
class Deflation(NewtonOptions, Method):
    known: Array
    size: Array
    budget: int = 60

    def run(self, model: BatchProblem, starts: Starts, report: Report) -> None:
        system, point = System.start(model, starts, report, replace(self, patience=10))
        deflated = Deflated(**vars(system), known=self.known, size=self.size)
        newton(deflated, deflated.point(point.runs, point.x, point.f))
