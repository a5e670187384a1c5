"""When a strategy should leave a run to the next one."""

import numpy as np

from problems.arrays import Array
from solvers.batch_problem import BatchProblem
from solvers.core.report import Report

GAIN = 0.9


class Patience:
    """Lasts for `limit` iterations without a 10% gain, and for fewer where F only fades."""

    def __init__(
        self, model: BatchProblem, report: Report, runs: Array, limit: int, fades: bool = True
    ) -> None:
        self.report, self.limit, self.k = report, limit, 0
        self.mark = np.full(model.shape[0], np.inf)  # the error at each run's last gain
        self.marked = np.zeros(model.shape[0], dtype=int)
        self.fades = fades
        report.reset_fading(runs)

    def lasts(self, runs: Array, error: Array) -> Array:
        """Count an iteration of these runs, and say which may go on."""
        self.k += 1
        gained = (error < GAIN * self.mark[runs]).nonzero()[0]
        self.mark[runs[gained]], self.marked[runs[gained]] = error[gained], self.k
        return (self.marked[runs] > self.k - self.limit) & ~(self.fades & self.report.fading(runs))
