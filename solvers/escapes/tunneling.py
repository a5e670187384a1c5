"""Tunneling: put a pole at the trap x*, and solve m(x) Phi(x) = 0 by the same Newton method.

    classical:    m(x) = 1 / |x - x*|
    exponential:  m(x) = exp(1 / |x - x*|^2)

`pole_strength` raises m to a power. Only log m is ever formed, since the
exponential overflows near the pole.

A. V. Levy and A. Montalvo, "The tunneling algorithm for the global minimization of functions";
S. Gomez and C. Barron, "The exponential tunneling method".
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from problems.arrays import Array, dot
from solvers.algorithms.newton import newton
from solvers.escapes.attempts import Traps, retry
from solvers.steps.system import Point, System

OPTIONS = ("pole_strength", "tunneling_steps")


@dataclass(frozen=True)
class Pole:
    """log m and its derivative, as functions of s = |x - x*|^2."""

    log_factor: Callable[[Array], Array]
    derivative: Callable[[Array], Array]


CLASSICAL = Pole(lambda s: -0.5 * np.log(s), lambda s: -0.5 / s)
EXPONENTIAL = Pole(lambda s: 1 / s, lambda s: -1 / s**2)


@dataclass
class Tunnel(System):
    pole: Pole
    centres: Array  # one row for every run of the batch

    def point(self, runs: Array, x: Array, f: Array) -> Point:
        point, offset = super().point(runs, x, f), x - self.centres[runs]
        point.level += 2 * self.options.pole_strength * self.pole.log_factor(dot(offset, offset))
        return point

    def pole_gradient(self, point: Point) -> Array:
        offset = point.x - self.centres[point.runs]
        slope = self.options.pole_strength * self.pole.derivative(dot(offset, offset))
        return 2 * slope[:, None] * offset


def tunnel(pole: Pole, system: System, trapped: Point) -> Point:
    traps = Traps.at(system, trapped)
    poled = Tunnel(**vars(system), pole=pole, centres=traps.x)

    def descend(point: Point) -> Point:
        start = poled.point(point.runs, point.x, point.f)
        left = newton(
            poled, start, "tunneling", limit=system.options.tunneling_steps, target=traps.escaped
        )
        return system.evaluate(left.runs, left.x)

    return retry(system, traps, trapped.runs, "tunneling", descend)
