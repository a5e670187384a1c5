"""Giving up the user's start, and running local methods from other points."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from problems.arrays import Array, finite
from solvers.core.method import Method
from solvers.core.report import Report, Starts
from solvers.model import Model

Place = Callable[[Model, Array, Array], Array]  # a new start for each of the rows, from its own


def flat(model: Model, rows: Array, x: Array) -> Array:
    """1 for variables with a lower bound and 0 for the rest, where normalised models rest."""
    return np.broadcast_to(model.bounds.has_lower.astype(float), x.shape).copy()


def tenth(model: Model, rows: Array, x: Array) -> Array:
    return x / 10


def jittered(model: Model, rows: Array, x: Array) -> Array:
    """The same signs, and sizes up to about three times larger or smaller."""
    return x * 10 ** (model.draws.uniform(rows, x.shape[1]) - 0.5)


def scattered(model: Model, rows: Array, x: Array) -> Array:
    """Random, at a size between the start's and 1, give or take a decade."""
    box, blend = model.box(rows), model.draws.uniform(rows, 2)
    size = np.where(x == 0, 1.0, np.abs(x)) ** blend[:, :1] * 10 ** (2 * blend[:, 1:] - 1.5)
    wide = box.reflect(box.clip(np.zeros_like(x)) + size * model.draws.normal(rows))
    even = box.lower + model.draws.uniform(rows, x.shape[1]) * (box.upper - box.lower)
    return np.where(np.isfinite(even), even, wide)


@dataclass(frozen=True, kw_only=True)
class Multistart(Method):
    tries: tuple[tuple[Place, Method], ...]  # in order, each within its method's budget

    def run(self, model: Model, starts: Starts, report: Report) -> None:
        for k, (place, method) in enumerate(self.tries):
            if k:
                report.escaping(starts.rows[report.unfinished(starts.rows)])
            if not len(starts := starts.take(report.unfinished(starts.rows))):
                return
            x = model.box(starts.rows).clip(place(model, starts.rows, starts.x))
            new = Starts(starts.rows, x, model.values(starts.rows, x))
            new = new.take(
                finite(new.f) & (x != starts.x).any(axis=1) & report.unfinished(new.rows)
            )
            if len(new):
                report.next_rung("multistart", new.rows, method.budget, kept_start=False)
                method.run(model, new, report)
