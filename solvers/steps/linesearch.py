"""Armijo backtracking, monotone or not."""

import numpy as np

from problems.arrays import Array
from solvers.steps.system import Point, System

CALL_ENTRIES = 1024  # an evaluation with fewer entries than this costs mostly overhead


def armijo(
    system: System, point: Point, d: Array, slope: Array, reference: Array
) -> tuple[Point, Array]:
    """The largest t in 1, beta, beta^2, ... with Psi(x + t d) <= R (1 + t sigma slope).

    `slope` is relative, as `directions` gives it, and `reference` is log R. With R = Psi(x) this
    is the paper's rule. Returns the new points and their t. A row that finds no t of at least
    `min_step`, or whose slope is not negative, gets t = 0, and its new point means nothing.
    """
    options = system.options
    pending = (slope < 0).nonzero()[0]
    if len(pending) == len(point):  # the usual case, which needs no copies
        new = system.evaluate(point.runs, point.x + d)
        accepted = new.level <= reference + np.log1p(options.sigma * slope)
        step, pending, t = accepted * 1.0, (~accepted).nonzero()[0], options.beta
    else:
        new, step, t = point.copy(), np.zeros(len(point)), 1.0
    most = 4 if system.model.evaluator.batched else 1
    while len(pending) and t >= options.min_step:
        lengths = [t]
        width = min(most, CALL_ENTRIES // (len(pending) * d.shape[1]))
        while len(lengths) < width and lengths[-1] * options.beta >= options.min_step:
            lengths.append(lengths[-1] * options.beta)
        x = point.x.take(pending, axis=0) + np.multiply.outer(lengths, d.take(pending, axis=0))
        trial = _trials(system, point.runs[pending], x)
        if trial is None:
            most = 1
            continue
        slack = np.log1p(np.multiply.outer(lengths, options.sigma * slope[pending]))
        passed = trial.level.reshape(slack.shape) <= reference[pending] + slack
        found, first = passed[0], np.zeros(len(pending), dtype=int)
        if len(lengths) > 1:  # count what a search with one length per call would have needed
            found, first = np.logical_or.reduce(passed), passed.argmax(axis=0)
            needed = np.where(found, first + 1, len(lengths))
            system.model.count(point.runs[pending], needed)
            most *= 2
        hits = found.nonzero()[0]
        if len(hits):
            new.put(pending[hits], trial.take(first[hits] * len(pending) + hits))
            step[pending[hits]], pending = np.take(lengths, first[hits]), pending[~found]
        t = lengths[-1] * options.beta
    return new, step


def _trials(system: System, runs: Array, x: Array) -> Point | None:
    """The points x, (lengths, rows, n), in one call. None if several lengths met an exception."""
    if len(x) == 1:
        return system.evaluate(runs, x[0])
    runs = np.concatenate([runs] * len(x))
    flat = system.projected(runs, x.reshape(-1, x.shape[2]))
    f = system.model.speculate(runs, system.inside(runs, flat))
    return None if f is None else system.point(runs, flat, f)
