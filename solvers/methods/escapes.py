"""The paper's escapes: tunneling and filled functions.

They are step S.3 of its Algorithm 3.7. Newton's method is trapped at x*, near a minimum of Psi that
is no solution, and an escape must find a point with Psi(x) <= gamma Psi(x*).

It makes attempts. Each starts near the trap, in a random direction, and descends the escape's own
function, which leads away from the trap. It then runs plain Newton from where it got to. It ends as
soon as Psi is low enough. Otherwise the next attempt tries another direction and radius.

*Tunneling* puts a pole at the trap, and solves m(x) Phi(x) = 0 by the same Newton method, with

    m(x) = 1 / |x - x*|    (classical)    or    m(x) = exp(1 / |x - x*|^2)    (exponential),

raised to the power `pole_strength`. Only log m is ever formed, since the exponential overflows.

A *filled function* is

    P(x) = theta(|x - x*| / rho) / (Psi(x) + r),

for any theta with 0 < theta(t) <= theta(0) = 1. A local minimum x* of Psi is a local maximum of P.
We descend log P, since P underflows. P has no minimiser far out, so the descent stops once it has
crossed a ridge of Psi, or after `filled_steps`.

A. V. Levy and A. Montalvo, "The tunneling algorithm for the global minimization of functions";
S. Gomez and C. Barron, "The exponential tunneling method";
R. Ge, "A filled function method for finding a global minimizer of a function of several variables".
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np

from problems.arrays import Array, dot, norm
from solvers.methods.conjugate_gradients import Sample, minimise
from solvers.methods.newton import newton
from solvers.methods.system import Point, System

THETA_STEP = 1e-5  # relative, of the central difference of a user's theta


@dataclass
class Traps:
    """Where each run of the batch is trapped, and the merit there."""

    x: Array
    merit: Array
    gamma: float

    @staticmethod
    def at(system: System, point: Point) -> "Traps":
        x, merit = np.empty(system.model.shape), np.zeros(system.model.shape[0])
        x[point.runs], merit[point.runs] = point.x, point.merit
        return Traps(x, merit, system.options.gamma)

    def escaped(self, point: Point) -> Array:
        """Return a mask of the points whose merit is low enough to end the escape."""
        return point.merit <= self.gamma * self.merit[point.runs]


def retry(
    system: System, traps: Traps, runs: Array, phase: str, descend: Callable[[Point], Point]
) -> Point:
    """Make attempts until each run has escaped or ended, and return the points that escaped.

    `descend` leads points away from their traps, and returns those whose runs are still live.
    `phase` names the iterates in the history.
    """
    options, escaped = system.options, list[Point]()
    radii = options.near_radius, options.middle_radius, options.near_radius, options.far_radius

    def still_trapped(point: Point) -> Point:
        out = traps.escaped(point)
        escaped.append(point.take(out))
        return point.take(~out & np.isfinite(point.merit))

    for radius in cycle(radii):
        earlier = len(escaped)
        point = _random_point(system, runs, traps.x[runs], radius)
        point = still_trapped(point.take(system.record(phase, point)))
        point = still_trapped(descend(point))
        left = newton(system, point, phase, limit=options.settling_steps, target=traps.escaped)
        left = left.take(left.reached > 0)
        escaped.append(system.evaluate(left.runs, left.x))
        freed = np.concatenate([part.runs for part in escaped[earlier:]])
        runs = np.setdiff1d(runs[system.monitor.live(runs)], freed)
        if not len(runs):
            break
    return Point.join(escaped)


def _random_point(system: System, runs: Array, centres: Array, radius: float) -> Point:
    """Return a point at this distance from each centre, reflected into the bounds."""
    model, box = system.model, system.model.box(runs)
    direction = model.draws.normal(runs)
    direction[:, model.bounds.fixed] = 0.0
    direction *= (radius / (norm(direction) + 1e-300))[:, None]
    return system.evaluate(runs, box.reflect(box.clip(centres) + direction))


def jump(system: System, trapped: Point) -> Point:
    """Escape by the same attempts with no descent. It is the control for the paper's escapes."""
    return retry(system, Traps.at(system, trapped), trapped.runs, "jump", lambda point: point)


@dataclass(frozen=True)
class Pole:
    """log m and its derivative, as functions of s = |x - x*|^2."""

    log_factor: Callable[[Array], Array]
    derivative: Callable[[Array], Array]


CLASSICAL_POLE = Pole(lambda s: -0.5 * np.log(s), lambda s: -0.5 / s)
EXPONENTIAL_POLE = Pole(lambda s: 1 / s, lambda s: -1 / s**2)


@dataclass
class Tunnel(System):
    """The equations m(x) Phi(x) = 0."""

    pole: Pole
    centres: Array  # the trap of every run of the batch

    def point(self, runs: Array, x: Array, f: Array) -> Point:
        point, offset = super().point(runs, x, f), x - self.centres[runs]
        log_factor = self.pole.log_factor(dot(offset, offset))
        point.log_merit += 2 * self.options.pole_strength * log_factor
        return point

    def pole_gradient(self, point: Point) -> Array:
        offset = point.x - self.centres[point.runs]
        slope = self.options.pole_strength * self.pole.derivative(dot(offset, offset))
        return 2 * slope[:, None] * offset


def tunnel(pole: Pole, system: System, trapped: Point) -> Point:
    """Escape by tunneling with this pole."""
    traps, limit = Traps.at(system, trapped), system.options.tunneling_steps
    with_pole = Tunnel(**vars(system), pole=pole, centres=traps.x)

    def descend(point: Point) -> Point:
        start = with_pole.point(point.runs, point.x, point.f)
        left = newton(with_pole, start, "tunneling", limit=limit, target=traps.escaped)
        return system.evaluate(left.runs, left.x)

    return retry(system, traps, trapped.runs, "tunneling", descend)


@dataclass(frozen=True)
class Theta:
    """The numerator of a filled function, and its derivative."""

    value: Callable[[Array], Array]
    derivative: Callable[[Array], Array]

    @staticmethod
    def of(given: Any) -> "Theta":
        """Return the theta for the option's value: a name, or a function of one number."""
        if not callable(given):
            return {"exponential": EXPONENTIAL_THETA, "rational": RATIONAL_THETA}[given]
        value = np.vectorize(lambda t: given(np.float64(t)), otypes=[float])

        def derivative(t: Array) -> Array:
            change = value(t * (1 + THETA_STEP)) - value(t * (1 - THETA_STEP))
            return change / (2 * THETA_STEP * t + 1e-300)

        return Theta(value, derivative)


EXPONENTIAL_THETA = Theta(lambda t: np.exp(-t * t), lambda t: -2 * t * np.exp(-t * t))
RATIONAL_THETA = Theta(lambda t: 1 / (1 + t * t), lambda t: -2 * t / (1 + t * t) ** 2)


@dataclass
class FilledSample(Sample):
    f: Array
    merit: Array
    rise: Array  # the slope of Psi away from the trap


def log_filled(system: System, theta: Theta, centres: Array, runs: Array, x: Array) -> FilledSample:
    """Return log P and its gradient at x. `centres` holds the trap of every run of the batch."""
    r, rho = system.options.filled_r, system.options.filled_rho
    point = system.evaluate(runs, x)
    offset = point.x - centres[runs]
    distance, uphill = norm(offset), system.gradient(point)
    weight = theta.value(distance / rho)
    outward = theta.derivative(distance / rho) / (weight * rho * (distance + 1e-300))
    gradient = outward[:, None] * offset - uphill / (point.merit + r)[:, None]
    value = np.log(weight) - np.log(point.merit + r)
    return FilledSample(runs, point.x, value, gradient, point.f, point.merit, dot(uphill, offset))


def fill(theta: Theta, system: System, trapped: Point) -> Point:
    """Escape by descending a filled function, with this theta unless the options give another."""
    traps, options = Traps.at(system, trapped), system.options
    theta = theta if options.theta is None else Theta.of(options.theta)
    wolfe = options.wolfe_decrease, options.wolfe_curvature

    def objective(runs: Array, x: Array) -> FilledSample:
        return log_filled(system, theta, traps.x, runs, x)

    def reach(sample: FilledSample) -> Array:
        return options.filled_stride * norm(sample.x - traps.x[sample.runs])

    def still_climbing(old: FilledSample, new: FilledSample, step: Array) -> Array:
        live = system.record("filled", system.point(new.runs, new.x, new.f), step)
        return live & (new.merit > old.merit) & (new.rise > 0)

    def descend(point: Point) -> Point:
        first = objective(point.runs, point.x)
        last = minimise(objective, first, reach, still_climbing, options.filled_steps, wolfe)
        last = last.take(system.monitor.live(last.runs))
        return system.point(last.runs, last.x, last.f)

    return retry(system, traps, trapped.runs, "filled", descend)
