"""The ledger of a batch: each run's counters, best point, history and fate.

The algorithms report every iterate to `Runs.record`. It alone decides that a run is solved, or
out of iterations or time, and answers with the rows that go on.
"""

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from problems.arrays import Array, finite
from problems.derivatives.evaluator import Evaluator
from problems.problem import Problem
from solvers.core.history import Recorder
from solvers.core.result import Status
from solvers.draws import Draws
from solvers.model import Model
from solvers.options import Options
from solvers.verdict.judge import judge

RETREATS = (0.0, 1e-9, 1e-3, 1.0)  # shares of the way from a best point back to the start


@dataclass(frozen=True)
class Iterate:
    """What a callback sees."""

    run: int  # the index of the start
    iteration: int
    phase: str
    x: Array
    merit: float
    residual: float
    step: float


@dataclass(frozen=True)
class Job:
    """What the batches of one call share."""

    problem: Problem
    evaluator: Evaluator
    options: Options
    budget: int
    seed: int
    history: str
    callback: Callable[[Iterate], Any] | None
    raise_bugs: bool
    labels: dict[str, int]


class Runs:
    def __init__(self, job: Job, starts: Array, first: int = 0) -> None:
        count = len(starts)
        self.job, self.starts, self.first = job, starts, first
        self.model = Model(job.problem, job.evaluator, count, self._on_bug)
        self.draws = Draws(starts, job.seed)
        self.recorder = Recorder(job.history, job.problem.n, job.labels)
        self.status = np.zeros(count, dtype=np.int8)
        self.bugs: dict[int, BaseException] = {}

        self.k_total = np.full(count, -1)  # the start is iteration 0
        self.k_semi = np.zeros(count, dtype=np.int64)
        self.j_global = np.zeros(count, dtype=np.int64)
        self.deadline = np.full(count, job.budget)  # on k_total; 0 once a run has ended
        self.seconds = np.zeros(count)
        self.clock = perf_counter()

        self.x = self.model.box.clip(starts).copy()  # the solution, or the best point so far
        self.f = np.full_like(starts, np.nan)  # of solutions only
        self.residual = np.full(count, np.inf)
        # Points within the tolerance that the guards turned down: the least excess of the current
        # streak, and the iterations since it last fell.
        self.excess = np.full(count, np.inf)
        self.fading = np.zeros(count, dtype=np.int64)

        self.rung = ""  # that `auto` is on
        self.solved_by = np.full(count, None, dtype=object)
        self.kept_start = np.ones(count, dtype=bool)

    def live(self, rows: Array) -> Array:
        """Which of these runs may take another iteration."""
        return self.k_total[rows] < self.deadline[rows]

    def forget_doubts(self, rows: Array) -> None:
        """Begin a new streak: these runs go on from other points."""
        self.excess[rows], self.fading[rows] = np.inf, 0

    def end(self, rows: Array, status: Status) -> None:
        """End those of the runs that have not ended yet."""
        rows = rows[self.status[rows] == Status.RUNNING]
        self.status[rows], self.deadline[rows] = status, 0

    def record(
        self, phase: str, rows: Array, x: Array, f: Array, merit: Array, step: Array
    ) -> Array:
        """Count an iterate, where F is f, for each of the runs; return which are still live."""
        options = self.job.options
        iteration = self.k_total[rows] + 1
        self.k_total[rows] = iteration
        if phase == "newton":
            self.k_semi[rows] += iteration > 0
        residual = self.model.box.residual(x, f)
        near = (residual <= options.tol).nonzero()[0]
        better = (residual < self.residual[rows]).nonzero()[0]
        improved = rows[better]
        self.x[improved], self.residual[improved] = x.take(better, axis=0), residual[better]
        if len(near):
            x = self._confirm(near, rows, x, f, residual)
        self.recorder.add(phase, self.rung, rows, iteration, merit, residual, step, x)

        now = perf_counter()
        self.seconds[rows] += (now - self.clock) / max(len(rows), 1)
        self.clock = now
        if self.job.callback is not None:
            for i, row in enumerate(rows.tolist()):
                numbers = float(merit[i]), float(residual[i]), float(step[i])
                seen = Iterate(self.first + row, int(iteration[i]), phase, x[i].copy(), *numbers)
                if self.job.callback(seen):
                    self.end(rows[i : i + 1], Status.STOPPED)
        if options.time_limit is not None:
            self.end(rows[self.seconds[rows] > options.time_limit], Status.TIME_LIMIT)
        return iteration < self.deadline[rows]

    def settle(self, rows: Array) -> None:
        """Put the best points of these failed runs within the bounds, with the user's F there.

        That F may be undefined on a bound that clipping reaches, or where its trace has cancelled
        a 0 / 0. Such a point retreats towards the start.
        """
        box, was_finite = self.model.box, np.isfinite(self.residual)
        best = box.clip(self.x).copy()
        for share in RETREATS:
            x = box.clip((1 - share) * best[rows] + share * box.clip(self.starts[rows]))
            f = self.model.own_values(rows, x)
            self.x[rows], self.f[rows], self.residual[rows] = x, f, box.residual(x, f)
            if not len(rows := rows[was_finite[rows] & ~finite(f)]):
                return

    def _confirm(self, near: Array, rows: Array, x: Array, f: Array, residual: Array) -> Array:
        """End the runs at `near` that are solved. Updates `residual`; returns the x to report."""
        verdict = judge(self.model, self.job.options, rows[near], x.take(near, 0), f.take(near, 0))
        accepted = (verdict.excess <= 1) & (self.status[verdict.rows] == Status.RUNNING)
        good = verdict.take(accepted)
        self.end(good.rows, Status.SOLVED)
        self.x[good.rows], self.f[good.rows] = good.x, good.f
        self.residual[good.rows], self.solved_by[good.rows] = good.residual, self.rung or None
        residual[near[accepted]] = good.residual
        if self.job.history == "full" or self.job.callback:
            x = x.copy()
            x[near[accepted]] = good.x
        if len(good) < len(verdict):
            bad = verdict.take(~accepted)
            gained = bad.excess < 0.8 * self.excess[bad.rows]
            self.excess[bad.rows[gained]] = bad.excess[gained]
            self.fading[bad.rows] = np.where(gained, 0, self.fading[bad.rows] + 1)
        return x

    def _on_bug(self, row: int, error: BaseException) -> None:
        if self.job.raise_bugs:
            raise error
        self.bugs.setdefault(row, error)
        self.end(np.array([row]), Status.MODEL_ERROR)
