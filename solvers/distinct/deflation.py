"""Deflation (Farrell, Croci and Surowiec): a tunneling pole on every known solution s,

    m(x) = product over s of (1 / |x - s|^2 + 1),

so that Newton's method on m(x) Phi(x) = 0 can converge only to other solutions.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from problems.arrays import Array, dot
from solvers.algorithms.newton import newton
from solvers.batch import Point
from solvers.core.ledger import Runs
from solvers.core.start import begin
from solvers.equations.system import System


@dataclass
class Deflated(System):
    known: Array
    size: Array  # the unit of distance in each variable

    def _offsets(self, x: Array) -> Iterator[tuple[Array, Array]]:
        for solution in self.known:
            offset = (x - solution) / self.size
            yield offset, dot(offset, offset)

    def point(self, rows: Array, x: Array, f: Array) -> Point:
        point = super().point(rows, x, f)
        for _, squared in self._offsets(x):
            point.level += 2 * np.log1p(1 / squared)
        return point

    def pull(self, point: Point) -> Array:
        pull = np.zeros_like(point.x)
        for offset, squared in self._offsets(point.x):
            pull -= 2 * offset / (self.size * (squared * (1 + squared))[:, None])
        return pull


def deflated_newton(known: Array, size: Array, runs: Runs) -> None:
    system, point = begin(runs, replace(runs.job.options, patience=10))
    deflated = Deflated(**vars(system), known=known, size=size)
    newton(deflated, deflated.point(point.rows, point.x, point.f))
