"""The semismooth Newton method: the paper's Algorithms 2.1, 3.1 and, with an escape, 3.7.

Each iteration solves H d = -Phi and searches along d. Where that fails, it tries a damped
least-squares direction or, as the paper does, the gradient. A run leaves the iteration, so that an
escape or another method can take over, when the paper's switching test holds,

    grad(Psi) . d >= -delta Psi    or    |d| >= Delta,

when the step falls below `min_step`, or after `patience` iterations without a 10% gain.

C. Kanzow, "Global optimization techniques for mixed complementarity problems".
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from problems.arrays import ZERO, Array, all_true, any_true, dot, filled, joined, max_per_run, norm
from solvers.batch_problem import Batch, BatchProblem
from solvers.linalg.reduced import ReducedSystem
from solvers.methods.linesearch import Patience, armijo
from solvers.methods.method import Monitor, NewtonTypeMethod, Starts, first_points
from solvers.methods.system import Point, System
from solvers.options import Options

# Why a run found no step, as its history names it. `_search` returns positions in this tuple.
REFUSALS = ("min_step", "delta", "max_direction", "singular")
TOO_SHORT, TOO_FLAT, TOO_LONG, SINGULAR = range(len(REFUSALS))
NEWTON_SLOPE = np.array(-2.0)
DAMPING = 1e-4  # of the fallback direction, times |Phi| up to 1, so that it fades at a solution

# An escape takes trapped points to better ones. It leaves out runs that end, or find none.
Escape = Callable[[System, Point], Point]


@dataclass(frozen=True, kw_only=True)
class Newton(NewtonTypeMethod):
    """Newton's method and an escape in turn; or, with no escape, Newton's method alone."""

    escape: Escape | None = None
    escape_options: tuple[str, ...] = ()  # the names of the options that the escape reads
    active_set: bool = False  # on a linear problem, take such steps for as long as they go well

    def uses(self, options: Options) -> set[str]:
        used = super().uses(options) | set(self.escape_options)
        used.remove("give_up" if self.escape else "gamma")
        if options.damped:
            used -= {"rho", "p"}
        if not (self.escape or options.give_up):
            used -= {"delta", "max_direction", "patience"}
        return used

    def begin(self, model: BatchProblem, x0: Array, monitor: Monitor) -> Starts:
        if self.options.bounds == "ignore":
            return first_points(model, x0, monitor)
        return super().begin(model, x0, monitor)

    def run(self, model: BatchProblem, starts: Starts, monitor: Monitor) -> None:
        system, point = System.start(model, starts, monitor, self.options)
        active_set = self.active_set and model.is_linear
        if self.escape is None:
            newton(system, point, switching=self.options.give_up, active_set=active_set)
            return
        while len(stuck := newton(system, point, active_set=active_set)):
            monitor.count_escape(stuck.runs)
            stuck = stuck.take(monitor.live(stuck.runs))
            if not len(stuck):
                return
            point = self.escape(system, system.evaluate(stuck.runs, stuck.x))


@dataclass
class Exit(Batch):
    """Runs that left Newton's iteration and are still live."""

    x: Array  # the point that met the target, or else the best one
    reached: Array  # the iteration at which it met the target, or 0


@dataclass
class _Trail(Batch):
    """What the iteration remembers of each run's earlier points."""

    recent: Array  # the last `memory` log merits; the line search compares with their largest
    best_x: Array
    best: Array  # the log merit at best_x
    use_active_set: Array

    def add(self, point: Point, iteration: int) -> None:
        self.recent[:, iteration % self.recent.shape[1]] = point.log_merit
        x, best, worse = point.x, point.log_merit, (point.log_merit >= self.best).nonzero()[0]
        if len(worse):
            x, best = x.copy(), np.minimum(best, self.best)
            x[worse] = self.best_x.take(worse, axis=0)
        self.best_x, self.best = x, best


def newton(
    system: System,
    point: Point,
    phase: str = "newton",
    *,
    limit: int | None = None,
    target: Callable[[Point], Array] | None = None,
    switching: bool = True,
    active_set: bool = False,
) -> Exit:
    """Iterate until each run ends, meets `target`, is stuck, or has taken `limit` iterations.

    Without `switching`, neither the switching test nor `patience` applies. With `active_set`, a
    run takes active-set steps for as long as each is a full step to a new best point.
    """
    options, monitor = system.options, system.monitor
    exits: list[Exit] = []
    recent = point.log_merit[:, None].repeat(options.memory, axis=1)
    trail = _Trail(point.runs, recent, point.x, point.log_merit, filled(len(point), active_set))
    wait = options.patience if switching else 0
    patience = Patience(system.model, monitor, point.runs, wait, log_errors=point.log_merit)
    k = 0
    while len(point):
        k += 1
        point, step, refusal = _step(system, point, trail, switching)
        if active_set:
            went_well = (step == 1) & (point.log_merit < trail.best)
            trail.use_active_set = trail.use_active_set & went_well
        if not all_true(step):
            moved = step > 0
            stuck = trail.take(~moved)
            for code, reason in enumerate(REFUSALS):
                monitor.end_phase(stuck.runs[refusal[~moved] == code], reason)
            exits.append(Exit(stuck.runs, stuck.best_x, np.zeros(len(stuck), dtype=int)))
            point, trail, step = point.take(moved), trail.take(moved), step[moved]
        live = system.record(phase, point, step)
        trail.add(point, k)

        staying = patience.lasts(point.runs, point.log_merit)
        reached = np.zeros(len(staying), dtype=bool) if target is None else target(point)
        if k == limit or any_true(reached) or not all_true(staying):
            leaving = reached | ~staying | (k == limit)
            # Of several reasons, the history keeps the last.
            monitor.end_phase(point.runs[leaving], "steps" if k == limit else "patience")
            monitor.end_phase(point.runs[patience.fading(point.runs)], "fading")
            monitor.end_phase(point.runs[reached], "target")
            exits.append(Exit(point.runs, point.x, k * reached).take(reached))
            exits.append(Exit(point.runs, trail.best_x, k * reached).take(leaving & ~reached))
            live &= ~leaving
        if not all_true(live):
            if not any_true(live):
                break
            point, trail = point.take(live), trail.take(live)
    if not exits:
        return Exit(point.runs[:0], point.x[:0], np.zeros(0, dtype=int))
    left = Exit.join(exits)
    return left.take(monitor.live(left.runs))


def _step(
    system: System, point: Point, trail: _Trail, switching: bool
) -> tuple[Point, Array, Array]:
    """Take one iteration, along a fallback direction where Newton's fails. Returns as `_search`."""
    options, reference = system.options, max_per_run(trail.recent)
    d, slope = _first_direction(system, point, trail.use_active_set)
    if not options.damped:
        descends = slope * np.exp(point.log_merit) <= -options.rho * norm(d) ** options.p
        if not all_true(descends):
            d[~descends], slope[~descends] = gradient_direction(system, point.take(~descends))
    new, step, refusal = _search(system, point, d, slope, reference, switching)
    if options.damped and not all_true(step):
        failed = (step == 0).nonzero()[0]
        rest = point.take(failed)
        d, slope = damped_direction(system, rest)
        other, step[failed], refusal[failed] = _search(
            system, rest, d, slope, reference[failed], switching
        )
        new.put(failed, other)
    return new, step, refusal


def _search(
    system: System, point: Point, d: Array, slope: Array, reference: Array, switching: bool
) -> tuple[Point, Array, Array]:
    """Return the new points, their steps and, where a step is 0, its position in REFUSALS."""
    options = system.options
    too_long = norm(d) >= options.max_direction * d.shape[1] if switching else False
    too_flat = slope >= -options.delta if switching else False
    refused = switching and (any_true(too_long) or any_true(too_flat))
    allowed = np.where(too_long | too_flat, np.nan, slope) if refused else slope
    new, step = armijo(system, point, d, allowed, reference)
    if all_true(step):
        return new, step, step  # nobody was refused
    refusal = np.where(too_long, TOO_LONG, np.where(too_flat, TOO_FLAT, TOO_SHORT))
    return new, step, np.where(np.isfinite(slope), refusal, SINGULAR)


# Each direction comes with its relative slope: the derivative along d of the function that the line
# search lowers, divided by that function's value. A run with no direction has a slope of NaN.
#
# For equations m(x) Phi(x) = 0 the Newton matrix is m (H + Phi g'), with g = grad(log m). Its
# solution is the ordinary step divided by 1 - g . d, so a pole needs no new matrix.


def _first_direction(system: System, point: Point, use_active_set: Array) -> tuple[Array, Array]:
    if not any_true(use_active_set):
        return newton_direction(system, point)
    if all_true(use_active_set):
        return active_set_direction(system, point)
    d, slope = np.empty_like(point.x), np.empty(len(point))
    d[use_active_set], slope[use_active_set] = active_set_direction(
        system, point.take(use_active_set)
    )
    others = ~use_active_set
    d[others], slope[others] = newton_direction(system, point.take(others))
    return d, slope


def newton_direction(system: System, point: Point) -> tuple[Array, Array]:
    """Return the solution of H d = -Phi, and its slope."""
    right_side = -point.phi
    d = joined([matrix.solve(right_side[part]) for part, matrix in system.matrices(point)])
    g = system.pole_gradient(point)
    if g is not None:
        d /= (1 - dot(g, d))[:, None]
    return d, _newton_slope(d)


def active_set_direction(system: System, point: Point) -> tuple[Array, Array]:
    """Return Newton's direction for the natural residual, and the slope that we ask of it.

    It leads straight to the solution if F is linear and the point suggests the right active set.
    """
    box, scaled = system.model.box(point.runs), system.scaled(point.runs, point.x, point.f)
    residual = box.violations(point.x, scaled)
    free = (residual == scaled) & box.moving
    d = np.empty(residual.shape)
    for part, jacobian in system.jacobians(point, filled(d.shape, 1.0)):
        d[part] = ReducedSystem(jacobian, free[part], move_held=True).step(residual[part])
    return d, _newton_slope(d)


def _newton_slope(d: Array) -> Array:
    """Return -2, by the paper's Lemma 3.2; or NaN where d is not finite."""
    return ZERO * dot(d, d) + NEWTON_SLOPE


def damped_direction(system: System, point: Point) -> tuple[Array, Array]:
    """Return the Levenberg-Marquardt direction, which exists even where H is singular.

    Each variable is damped by the size of its own column, so that its unit does not matter.
    """
    d, gradient = np.empty_like(point.x), np.empty_like(point.x)
    weight = np.clip(norm(point.phi), 1e-8, 1.0)[:, None] * DAMPING
    for part, matrix in system.matrices(point):
        damping = weight[part] * matrix.column_sizes() ** 2 + 1e-100
        d[part] = matrix.damped_solve(-point.phi[part], damping)
        gradient[part] = matrix.transposed_times(point.phi[part])
    slope = dot(gradient, d) / point.merit
    g = system.pole_gradient(point)
    if g is None:
        return d, slope
    along = dot(g, d)
    return d / (1 - along)[:, None], (slope + 2 * along) / (1 - along)


def gradient_direction(system: System, point: Point) -> tuple[Array, Array]:
    """Return the direction of steepest descent, and its slope."""
    relative = system.gradient(point) / point.merit[:, None]
    g = system.pole_gradient(point)
    if g is not None:
        relative += 2 * g
    d = -np.exp(point.log_merit)[:, None] * relative
    return d, dot(relative, d)
