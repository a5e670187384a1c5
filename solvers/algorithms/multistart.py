"""Giving up the user's start, and running local methods from other points."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from problems.arrays import Array, finite_per_run
from solvers.batch_problem import BatchProblem
from solvers.core.method import Method
from solvers.core.report import Report, Starts

Place = Callable[
    [BatchProblem, Array, Array], Array
]  # a new start for each of the rows, from its own


def flat(model: BatchProblem, runs: Array, x: Array) -> Array:
    """1 for variables with a lower bound and 0 for the rest, where normalised models rest."""
    return np.broadcast_to(model.bounds.has_lower.astype(float), x.shape).copy()


def tenth(model: BatchProblem, runs: Array, x: Array) -> Array:
    return x / 10


def jittered(model: BatchProblem, runs: Array, x: Array) -> Array:
    """The same signs, and sizes up to about three times larger or smaller."""
    return x * 10 ** (model.draws.uniform(runs, x.shape[1]) - 0.5)


def scattered(model: BatchProblem, runs: Array, x: Array) -> Array:
    """Random, at a size between the start's and 1, give or take a decade."""
    box, blend = model.box(runs), model.draws.uniform(runs, 2)
    size = np.where(x == 0, 1.0, np.abs(x)) ** blend[:, :1] * 10 ** (2 * blend[:, 1:] - 1.5)
    wide = box.reflect(box.clip(np.zeros_like(x)) + size * model.draws.normal(runs))
    even = box.lower + model.draws.uniform(runs, x.shape[1]) * (box.upper - box.lower)
    return np.where(np.isfinite(even), even, wide)


@dataclass(frozen=True, kw_only=True)
class Multistart(Method):
    tries: tuple[tuple[Place, Method], ...]  # in order, each within its method's budget

    def run(self, model: BatchProblem, starts: Starts, report: Report) -> None:
        for k, (place, method) in enumerate(self.tries):
            if k:
                report.escaping(starts.runs[report.unfinished(starts.runs)])
            if not len(starts := starts.take(report.unfinished(starts.runs))):
                return
            x = model.box(starts.runs).clip(place(model, starts.runs, starts.x))
            new = Starts(starts.runs, x, model.values(starts.runs, x))
            new = new.take(
                finite_per_run(new.f) & (x != starts.x).any(axis=1) & report.unfinished(new.runs)
            )
            if len(new):
                report.next_rung("multistart", new.runs, method.budget, kept_start=False)
                method.run(model, new, report)
