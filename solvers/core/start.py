"""The first iterate: inside the domain of F."""

import numpy as np

from problems.arrays import Array, finite, some
from solvers.core.report import Report, Starts
from solvers.model import Model

# How far to move from a start where F is not finite, relative to the size of each variable.
DISTANCES = (0.01, 0.1, 1.0, 10.0, 1e3, 1e6)
RANDOM_TRIES = 10  # at each distance


def first_points(model: Model, x0: Array, report: Report) -> Starts:
    """The starts, or points near those where F is not finite. Runs with neither are left out."""
    rows, x, fixed = np.arange(len(x0)), x0.copy(), model.bounds.fixed
    x[:, fixed] = model.bounds.lower[..., fixed]
    starts = Starts(rows, x, model.values(rows, x))
    if some(lost := ~finite(starts.f)):
        model.start_errors = dict(model.domain_errors)
        live = report.start(starts.take(lost.nonzero()[0]), np.full(lost.sum(), np.inf))
        _seek_domain(model, report, rows[lost][live], x, starts.f)
        return starts.take(finite(starts.f))
    return starts


def _seek_domain(model: Model, report: Report, rows: Array, x: Array, f: Array) -> None:
    """Overwrite x and f at `rows` with a nearby point where F is finite, if one is found."""
    whole = model.bounds
    origin = whole.clip(x)
    size = np.maximum(np.abs(origin), whole.scale)
    for distance in DISTANCES:
        length = np.minimum(distance * size, (whole.upper - whole.lower) / 2)
        for attempt in range(2 + RANDOM_TRIES):
            rows = rows[report.live(rows)]
            if not len(rows):
                return
            # First all up, then all down, and only then at random.
            push = (1.0, -1.0)[attempt] if attempt < 2 else model.draws.normal(rows)
            trial = model.box(rows).reflect(origin[rows] + push * length[rows])
            values = model.values(rows, trial)
            found = finite(values)
            x[rows[found]], f[rows[found]] = trial[found], values[found]
            rows = rows[~found]
