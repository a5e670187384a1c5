"""Filled functions, as the paper extends them:

    P(x) = theta(|x - x*| / rho) / (Psi(x) + r),

for any theta with 0 < theta(t) <= theta(0) = 1. A local minimum x* of Psi is a local maximum of P,
so descending P leads away from it. We descend log P, since P underflows. P has no minimiser far
out, so the descent stops once it has crossed a ridge of Psi, or after `filled_steps`.

R. Ge, "A filled function method for finding a global minimizer of a function of several variables".
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from problems.arrays import Array, dot, norm
from solvers.escapes.attempts import Traps, retry
from solvers.steps.cg import Sample, minimise
from solvers.steps.system import Point, System

OPTIONS: tuple[str, ...] = ("filled_r", "filled_rho", "theta", "filled_steps", "filled_stride")
OPTIONS += ("wolfe_decrease", "wolfe_curvature")


@dataclass(frozen=True)
class Theta:
    value: Callable[[Array], Array]
    derivative: Callable[[Array], Array]

    @staticmethod
    def of(given: Any) -> "Theta":
        """From a name, or a function of one number, which is differenced."""
        if not callable(given):
            return {"exponential": EXPONENTIAL, "rational": RATIONAL}[given]
        value = np.vectorize(lambda t: given(np.float64(t)), otypes=[float])
        return Theta(
            value, lambda t: (value(t * (1 + 1e-5)) - value(t * (1 - 1e-5))) / (2e-5 * t + 1e-300)
        )


EXPONENTIAL = Theta(lambda t: np.exp(-t * t), lambda t: -2 * t * np.exp(-t * t))
RATIONAL = Theta(lambda t: 1 / (1 + t * t), lambda t: -2 * t / (1 + t * t) ** 2)


@dataclass
class FilledSample(Sample):
    f: Array
    merit: Array
    rise: Array  # the slope of Psi away from the trap


def log_filled(system: System, theta: Theta, centres: Array, runs: Array, x: Array) -> FilledSample:
    """log P and its gradient at x."""
    point, r, rho = system.evaluate(runs, x), system.options.filled_r, system.options.filled_rho
    offset = point.x - centres[runs]
    distance, uphill = norm(offset), system.gradient(point)
    weight = theta.value(distance / rho)
    outward = theta.derivative(distance / rho) / (weight * rho * (distance + 1e-300))
    gradient = outward[:, None] * offset - uphill / (point.merit + r)[:, None]
    value = np.log(weight) - np.log(point.merit + r)
    return FilledSample(runs, point.x, value, gradient, point.f, point.merit, dot(uphill, offset))


def fill(theta: Theta, system: System, trapped: Point) -> Point:
    traps, options = Traps.at(system, trapped), system.options
    theta = theta if options.theta is None else Theta.of(options.theta)
    limits = options.filled_steps, (options.wolfe_decrease, options.wolfe_curvature)

    def objective(runs: Array, x: Array) -> FilledSample:
        return log_filled(system, theta, traps.x, runs, x)

    def reach(sample: FilledSample) -> Array:
        return options.filled_stride * norm(sample.x - traps.x[sample.runs])

    def visit(old: FilledSample, new: FilledSample, step: Array) -> Array:
        live = system.record("filled", system.point(new.runs, new.x, new.f), step)
        return live & (new.merit > old.merit) & (new.rise > 0)

    def descend(point: Point) -> Point:
        last = minimise(objective, objective(point.runs, point.x), reach, visit, *limits)
        last = last.take(system.report.live(last.runs))
        return system.point(last.runs, last.x, last.f)

    return retry(system, traps, trapped.runs, "filled", descend)
