"""The first iterate: inside the bounds, and inside the domain of F."""

import numpy as np

from problems.arrays import Array, finite, some
from solvers.batch import Point
from solvers.core.ledger import Runs
from solvers.core.result import Status
from solvers.equations.system import System
from solvers.options import Options

# How far to move from a start where F is not finite, relative to the size of each variable.
DISTANCES = (0.01, 0.1, 1.0, 10.0, 1e3, 1e6)
RANDOM_TRIES = 10  # at each distance


def begin(runs: Runs, options: Options) -> tuple[System, Point]:
    """Record iteration 0, and return the system and first points of the runs that go on."""
    rows, box = np.arange(len(runs.starts)), runs.model.box
    x = runs.starts.copy() if options.bounds == "ignore" else box.clip(runs.starts).copy()
    x[:, box.fixed] = box.lower[box.fixed]
    f = runs.model.values(rows, x)
    lost = ~finite(f)
    if some(lost):
        nowhere = np.full(lost.sum(), np.inf)
        live = runs.record("newton", rows[lost], x[lost], f[lost], nowhere, np.zeros(lost.sum()))
        _seek_domain(runs, rows[lost][live], x, f)
        found = finite(f)
        runs.end(rows[~found], Status.DOMAIN_ERROR)
        rows, x, f, lost = rows[found], x[found], f[found], lost[found]
    system = System.at(runs, options, rows, x, f)
    point = system.point(rows, x, f)
    system.record("newton", point.take(~lost))
    if some(lost):
        system.record("restart", point.take(lost))
    return system, point.take(runs.live(rows))


def _seek_domain(runs: Runs, rows: Array, x: Array, f: Array) -> None:
    """Overwrite x and f at `rows` with a nearby point where F is finite, if one is found."""
    box = runs.model.box
    origin = box.clip(x)
    size = np.maximum(np.abs(origin), runs.job.problem.size)
    span = box.upper - box.lower
    for distance in DISTANCES:
        length = np.minimum(distance * size, span / 2)
        for attempt in range(2 + RANDOM_TRIES):
            rows = rows[runs.live(rows)]
            if not len(rows):
                return
            # First all up, then all down, and only then at random.
            push = (1.0, -1.0)[attempt] if attempt < 2 else runs.draws.normal(rows)
            trial = box.reflect(origin[rows] + push * length[rows])
            values = runs.model.values(rows, trial)
            found = finite(values)
            x[rows[found]], f[rows[found]] = trial[found], values[found]
            rows = rows[~found]
