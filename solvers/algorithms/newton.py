"""The semismooth Newton method: the paper's Algorithms 2.1, 3.1 and, with an escape, 3.7.

Each iteration solves H d = -Phi and searches along d. It stops early, to let an escape take over,
when the switching test holds:

    grad(Psi) . d >= -delta Psi    or    |d| >= Delta,

when the step falls below `min_step`, or after `patience` iterations without a 10% gain.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from problems.arrays import Array, all_true, any_true, max_per_run, norm
from solvers.batch import Batch
from solvers.batch_problem import BatchProblem
from solvers.core.method import Method
from solvers.core.report import Report, Starts
from solvers.core.start import first_points
from solvers.options import Options
from solvers.steps.directions import (
    active_set_direction,
    damped_direction,
    gradient_direction,
    newton_direction,
)
from solvers.steps.linesearch import armijo
from solvers.steps.patience import GAIN
from solvers.steps.system import NewtonOptions, Point, System

LOG_GAIN = np.log(GAIN)
TESTS = ("min_step", "delta", "max_direction", "singular")  # that can refuse a direction

# From trapped points to better ones. Runs that end on the way, or find none, are left out.
Escape = Callable[[System, Point], Point]


@dataclass(frozen=True, kw_only=True)
class Newton(NewtonOptions, Method):
    """Newton, escape, Newton, and so on; or with no escape, Newton alone."""

    escape: Escape | None = None
    give_up: bool = Options.give_up
    ignores: tuple[str, ...] = ()  # the options of other escapes

    def uses(self, options: Options) -> set[str]:
        idle = {*self.ignores, "give_up" if self.escape else "gamma"}
        idle |= {"rho", "p"} if options.damped else set()
        idle |= set() if self.escape or options.give_up else {"delta", "max_direction", "patience"}
        return super().uses(options) - idle

    def begin(self, model: BatchProblem, x0: Array, report: Report) -> Starts:
        return first_points(model, x0 if self.bounds == "ignore" else model.bounds.clip(x0), report)

    def run(self, model: BatchProblem, starts: Starts, report: Report) -> None:
        system, point = System.start(model, starts, report, self)
        if self.escape is None:
            newton(system, point, switching=self.give_up)
            return
        while len(stuck := newton(system, point)):
            report.escaping(stuck.runs)
            if not len(stuck := stuck.take(report.live(stuck.runs))):
                return
            point = self.escape(system, system.evaluate(stuck.runs, stuck.x))


@dataclass
class Exit(Batch):
    """Runs that left Newton's method and are still live."""

    x: Array  # the point that met the target, or else the best one
    reached: Array  # the iteration at which it met the target, or 0


@dataclass
class _Progress(Batch):
    recent: Array  # the last `memory` levels
    best_x: Array
    best: Array
    mark: Array  # the level at the last 10% gain
    marked: Array  # and its iteration
    bold: Array  # whether it still takes active-set steps


def newton(
    system: System,
    point: Point,
    phase: str = "newton",
    *,
    limit: int | None = None,
    target: Callable[[Point], Array] | None = None,
    switching: bool = True,
) -> Exit:
    """Iterate from `point` until each run ends, meets `target`, switches or has used `limit`."""
    options, report = system.options, system.report
    exits = [Exit(point.runs[:0], point.x[:0], np.zeros(0, dtype=int))]
    recent = np.repeat(point.level[:, None], options.memory, axis=1)
    bold = options.active_set and system.model.evaluator.straight
    since = np.zeros(len(point), dtype=np.int64)
    progress = _Progress(
        point.runs, recent, point.x, point.level, point.level, since, since + bold > 0
    )
    report.reset_fading(point.runs)
    k = 0
    while len(point):
        k += 1
        reference = max_per_run(progress.recent)
        point, step, tests = _step(system, point, reference, switching, progress.bold)
        if bold:
            progress.bold = progress.bold & (step == 1) & (point.level < progress.best)
        if not all_true(step):
            stuck = progress.take(step == 0)
            for code, reason in enumerate(TESTS):
                report.phase_ended(stuck.runs[tests[step == 0] == code], reason)
            exits.append(Exit(stuck.runs, stuck.best_x, np.zeros(len(stuck), dtype=int)))
            point, progress, step = point.take(step > 0), progress.take(step > 0), step[step > 0]
        live = system.record(phase, point, step)
        _update(progress, point, k)

        reached = np.zeros(len(point), dtype=bool) if target is None else target(point)
        fading = report.fading(point.runs)
        leaving = reached | fading | (k == limit)
        if switching and options.patience:
            leaving |= progress.marked <= k - options.patience
        if any_true(leaving):
            report.phase_ended(point.runs[leaving], "steps" if k == limit else "patience")
            report.phase_ended(point.runs[fading], "fading")
            report.phase_ended(point.runs[reached], "target")
            exits.append(Exit(point.runs, point.x, k * reached).take(reached))
            exits.append(Exit(point.runs, progress.best_x, k * reached).take(leaving & ~reached))
            live &= ~leaving
        if not all_true(live):
            point, progress = point.take(live), progress.take(live)
    left = Exit.join(exits[1:] or exits)
    return left.take(report.live(left.runs))


def _step(
    system: System, point: Point, reference: Array, switching: bool, bold: Array
) -> tuple[Point, Array, Array]:
    """One iteration. A step of 0 marks a row that cannot or should not go on.

    For those, the last array says which of TESTS refused the last direction that was tried.
    """
    options = system.options

    def search(at: Point, d: Array, slope: Array, against: Array) -> tuple[Point, Array, Array]:
        too_long = norm(d) >= options.max_direction * d.shape[1] if switching else False
        flat = slope >= -options.delta if switching else False
        new, step = armijo(system, at, d, np.where(too_long | flat, np.nan, slope), against)
        if all_true(step):
            return new, step, step
        return new, step, np.where(np.isfinite(slope), np.where(too_long, 2, flat), 3)

    if any_true(bold):
        d, slope = active_set_direction(system, point, bold)
    else:
        d, slope = newton_direction(system, point)
    if options.damped:
        new, step, tests = search(point, d, slope, reference)
        if not all_true(step):
            failed = (step == 0).nonzero()[0]
            rest = point.take(failed)
            damped = damped_direction(system, rest)
            other, step[failed], tests[failed] = search(rest, *damped, reference[failed])
            new.put(failed, other)
        return new, step, tests
    descends = slope * np.exp(point.level) <= -options.rho * norm(d) ** options.p
    if not all_true(descends):
        d[~descends], slope[~descends] = gradient_direction(system, point.take(~descends))
    return search(point, d, slope, reference)


def _update(progress: _Progress, point: Point, k: int) -> None:
    level = point.level
    progress.recent[:, k % progress.recent.shape[1]] = level
    x, worse = point.x, (level >= progress.best).nonzero()[0]
    if len(worse):
        x = x.copy()
        x[worse] = progress.best_x.take(worse, axis=0)
    progress.best_x, progress.best = x, np.minimum(level, progress.best)
    gained = level <= progress.mark + LOG_GAIN
    progress.mark = np.where(gained, level, progress.mark)
    progress.marked[gained] = k
