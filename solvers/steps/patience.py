"""When a strategy should leave a run to the next one."""

import numpy as np

from problems.arrays import Array
from solvers.core.ledger import Runs

GAIN = 0.9
FADING = 5  # iterations within the tolerance that come no closer to a true solution


class Patience:
    """Lasts for `limit` iterations without a 10% gain, and for fewer where F only fades."""

    def __init__(self, runs: Runs, rows: Array, limit: int) -> None:
        self.runs, self.limit, self.k = runs, limit, 0
        self.mark = np.full(len(runs.starts), np.inf)  # the error at each run's last gain
        self.marked = np.zeros(len(runs.starts), dtype=int)
        runs.forget_doubts(rows)

    def lasts(self, rows: Array, error: Array) -> Array:
        """Count an iteration of these runs, and say which may go on."""
        self.k += 1
        gained = (error < GAIN * self.mark[rows]).nonzero()[0]
        self.mark[rows[gained]], self.marked[rows[gained]] = error[gained], self.k
        return (self.marked[rows] > self.k - self.limit) & (self.runs.fading[rows] < FADING)
