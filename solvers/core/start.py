"""The first iterate: inside the domain of F."""

import numpy as np

from problems.arrays import Array, any_true, finite_per_run
from solvers.batch_problem import BatchProblem
from solvers.core.report import Report, Starts

# How far to move from a start where F is not finite, relative to the size of each variable.
DISTANCES = (0.01, 0.1, 1.0, 10.0, 1e3, 1e6)
RANDOM_TRIES = 10  # at each distance


def first_points(model: BatchProblem, x0: Array, report: Report) -> Starts:
    """The starts, or points near those where F is not finite. Runs with neither are left out."""
    runs, x, fixed = np.arange(len(x0)), x0.copy(), model.bounds.fixed
    x[:, fixed] = model.bounds.lower[..., fixed]
    starts = Starts(runs, x, model.values(runs, x))
    if any_true(lost := ~finite_per_run(starts.f)):
        model.start_errors = dict(model.domain_errors)
        live = report.start(starts.take(lost.nonzero()[0]), np.full(lost.sum(), np.inf))
        _seek_domain(model, report, runs[lost][live], x, starts.f)
        return starts.take(finite_per_run(starts.f))
    return starts


def _seek_domain(model: BatchProblem, report: Report, runs: Array, x: Array, f: Array) -> None:
    """Overwrite x and f at `rows` with a nearby point where F is finite, if one is found."""
    whole = model.bounds
    origin = whole.clip(x)
    size = np.maximum(np.abs(origin), whole.scale)
    for distance in DISTANCES:
        length = np.minimum(distance * size, (whole.upper - whole.lower) / 2)
        for attempt in range(2 + RANDOM_TRIES):
            runs = runs[report.live(runs)]
            if not len(runs):
                return
            # First all up, then all down, and only then at random.
            push = (1.0, -1.0)[attempt] if attempt < 2 else model.draws.normal(runs)
            trial = model.box(runs).reflect(origin[runs] + push * length[runs])
            values = model.values(runs, trial)
            found = finite_per_run(values)
            x[runs[found]], f[runs[found]] = trial[found], values[found]
            runs = runs[~found]
