"""The last resort of `auto`: give up the user's start, and run local methods from other points.

Each restart has a rule that places a new start, and a method to run from there. The rules take the
user's starts x, of shape (runs, n), and return as many new ones. Random numbers belong to the run,
so a new start does not depend on the rest of the batch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from problems.arrays import Array, finite_per_run
from solvers.batch_problem import BatchProblem
from solvers.methods.method import Method, Monitor, Starts
from solvers.methods.sequence import Sequence

Placement = Callable[[BatchProblem, Array, Array], Array]  # (model, runs, x) -> new starts


def flat(model: BatchProblem, runs: Array, x: Array) -> Array:
    """Return 1 for variables with a lower bound and 0 for the rest, as in a normalised model."""
    return np.broadcast_to(model.bounds.has_lower.astype(float), x.shape).copy()


def tenth(model: BatchProblem, runs: Array, x: Array) -> Array:
    """Return a tenth of the start, which may lie so far out that F has faded."""
    return x / 10


def jittered(model: BatchProblem, runs: Array, x: Array) -> Array:
    """Return random points with the signs of x, and sizes up to about 3 times larger or smaller."""
    return x * 10 ** (model.draws.uniform(runs, x.shape[1]) - 0.5)


def scattered(model: BatchProblem, runs: Array, x: Array) -> Array:
    """Return random points that keep nothing of x but a hint of its size.

    A variable with two bounds is uniform between them. The others are normal about 0, with a spread
    between the size of x and 1, give or take a factor of ten.
    """
    box = model.box(runs)
    blend = model.draws.uniform(runs, 2)
    size = np.where(x == 0, 1.0, np.abs(x)) ** blend[:, :1] * 10 ** (2 * blend[:, 1:] - 1.5)
    normal = box.reflect(box.clip(np.zeros_like(x)) + size * model.draws.normal(runs))
    uniform = box.lower + model.draws.uniform(runs, x.shape[1]) * (box.upper - box.lower)
    return np.where(np.isfinite(uniform), uniform, normal)


@dataclass(frozen=True, kw_only=True)
class Restart(Method):
    """Runs `method` from the points that `place` chooses, if they are new and F is finite there."""

    place: Placement
    method: Method

    @classmethod
    def of(cls, place: Placement, method: Method) -> Self:
        return cls(place=place, method=method, budget=method.budget)

    def run(self, model: BatchProblem, starts: Starts, monitor: Monitor) -> None:
        runs, supervisor = starts.runs, monitor.supervisor
        x = model.box(runs).clip(self.place(model, runs, starts.x))
        new = Starts(runs, x, model.values(runs, x))
        moved = (x != starts.x).any(axis=1)
        new = new.take(finite_per_run(new.f) & moved & supervisor.unfinished(runs))
        if len(new):
            supervisor.next_rung("multistart", new.runs, self.budget, kept_start=False)
            self.method.run(model, new, monitor)


@dataclass(frozen=True, kw_only=True)
class Multistart(Method):
    """Takes the restarts in turn. Each has its own budget, which replaces that of this method."""

    restarts: Sequence[Restart]

    def run(self, model: BatchProblem, starts: Starts, monitor: Monitor) -> None:
        def unfinished(which: Array) -> Array:
            return monitor.supervisor.unfinished(starts.runs[which])

        turns = self.restarts.turns(np.arange(len(starts)), unfinished)
        for turn, (_, restart, which) in enumerate(turns):
            if turn > 0:  # the ladder has counted the first
                monitor.count_escape(starts.runs[which])
                which = which[unfinished(which)]
            if len(which):
                restart.run(model, starts.take(which), monitor)
