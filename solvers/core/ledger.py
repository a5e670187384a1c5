"""The ledger of a batch: each run's counters, best point, history and fate.

Methods see it only as a `Report`. It alone asks the judge whether a run is solved, ends those that
are out of iterations or time, and answers with the rows that go on.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from problems.arrays import Array, every
from problems.origins import describe
from solvers.core.history import Recorder
from solvers.core.progress import Progress
from solvers.core.report import Starts
from solvers.core.result import Status
from solvers.equations.reformulation import Reformulation
from solvers.model import Model
from solvers.verdict.diagnosis import at_rounding_floor
from solvers.verdict.infeasibility import Conflict, conflict
from solvers.verdict.judge import judge
from solvers.verdict.tolerances import Tolerances

FADING = 5  # iterations within the tolerance that come no closer to a true solution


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
class Terms:
    """When runs end, and what is kept of them. The batches of one call share these."""

    tolerances: Tolerances
    budget: int  # iterations
    time_limit: float | None
    history: str
    callback: Callable[[Iterate], Any] | None
    raise_bugs: bool
    labels: dict[str, int]  # of phases and rungs, as the histories number them
    progress: Progress = field(default_factory=lambda: Progress(0, wanted=False))


class Ledger:
    def __init__(self, model: Model, terms: Terms, x0: Array) -> None:
        count = len(x0)
        self.model, self.terms, self.x0 = model, terms, x0
        model.on_bug, model.on_stale = self._on_bug, lambda rows: self.end(rows, Status.STALLED)
        self.recorder = Recorder(terms.history, model.problem.n, terms.labels)
        self.status = np.zeros(count, dtype=np.int8)
        self.conflicts: dict[int, Conflict] = {}
        self.errors: dict[int, str] = {}  # the messages of runs that ended in an exception

        self.k_total = np.full(count, -1)  # the start is iteration 0
        self.k_semi, self.j_global = np.zeros((2, count), dtype=np.int64)
        self.deadline = np.full(count, terms.budget)  # on k_total; 0 once a run has ended
        self.seconds = np.zeros(count)
        self.clock = perf_counter()

        self.x = model.bounds.clip(x0).copy()  # the solution, or the best point so far
        self.f = np.full_like(x0, np.nan)  # of solutions only
        self.residual = np.full(count, np.inf)
        self.checked = self.residual.copy()  # when it was last compared with the rounding
        # Of points within the tolerance that the judge refused: the least excess of the current
        # streak, and the iterations since it last fell.
        self.excess = np.full(count, np.inf)
        self.idle = np.zeros(count, dtype=np.int64)

        self.rung = ""  # that `auto` is on
        self.rungs: list[str | None] = [None]
        self.solved_by = np.zeros(count, dtype=np.int16)  # an index into `rungs`
        self.kept_start = np.ones(count, dtype=bool)

    def __call__(
        self,
        rows: Array,
        x: Array,
        f: Array,
        step: Array,
        phase: str = "step",
        merit: Array | None = None,
    ) -> Array:
        box, iteration = self.model.box(rows), self.k_total[rows] + 1
        self.k_total[rows] = iteration
        if phase == "newton":
            self.k_semi[rows] += iteration > 0
        merit = Reformulation(box, 0.0).merit(x, f) if merit is None else merit
        residual = box.residual(x, f)
        # What rtol allows depends on the Jacobian, so then only the judge can tell what is near.
        tolerances = self.terms.tolerances
        near = (residual < np.inf if tolerances.rtol else residual <= tolerances.tol).nonzero()[0]
        better = (residual < self.residual[rows]).nonzero()[0]
        improved = rows[better]
        self.x[improved], self.residual[improved] = x.take(better, axis=0), residual[better]
        if len(near):
            x = self._confirm(near, rows, x, f, residual)
        self.recorder.add(phase, self.rung, rows, iteration, merit, residual, step, x)
        if self.terms.callback is not None:
            for i, row in enumerate(rows.tolist()):
                numbers = float(merit[i]), float(residual[i]), float(step[i])
                run = int(self.model.runs[row])
                if self.terms.callback(
                    Iterate(run, int(iteration[i]), phase, x[i].copy(), *numbers)
                ):
                    self.end(rows[i : i + 1], Status.STOPPED)
        return self.in_time(rows)

    def start(self, starts: Starts, merit: Array | None = None) -> Array:
        rows, first = starts.rows, self.k_total[starts.rows] < 0
        if every(first):
            return self(rows, starts.x, starts.f, np.zeros(len(rows)), "newton", merit)
        for which, phase in ((first, "newton"), (~first, "restart")):
            if len(some := starts.take(which)):
                merits = None if merit is None else merit[which]
                self(some.rows, some.x, some.f, np.zeros(len(some)), phase, merits)
        return self.live(rows)

    def live(self, rows: Array) -> Array:
        return self.k_total[rows] < self.deadline[rows]

    def in_time(self, rows: Array) -> Array:
        now = perf_counter()
        self.seconds[rows] += (now - self.clock) / max(len(rows), 1)
        self.clock = now
        if now > self.terms.progress.due:
            ended = int(np.count_nonzero(self.status))
            self.terms.progress.show(ended, self.k_total[0], self.residual[0], self.rung)
        if self.terms.time_limit is not None:
            self.end(rows[self.seconds[rows] > self.terms.time_limit], Status.TIME_LIMIT)
        return self.live(rows)

    def phase_ended(self, rows: Array, reason: str) -> None:
        if len(rows):
            self.recorder.mark(rows, self.k_total[rows], reason)

    def escaping(self, rows: Array) -> None:
        self._end_at_floor(rows)
        self.j_global[rows] += self.status[rows] == Status.RUNNING

    def fading(self, rows: Array) -> Array:
        return self.idle[rows] >= FADING

    def reset_fading(self, rows: Array) -> None:
        self.excess[rows], self.idle[rows] = np.inf, 0

    def rule_out(self, rows: Array) -> None:
        known, limit = self.model.evaluator.known, self.terms.time_limit or np.inf
        shared = self.model.bounds.shared and self.model.evaluator.problem_of is None
        for group in [rows] if shared and len(rows) else rows[:, None]:
            key = "conflict" if shared else f"conflict {self.model.runs[group[0]]}"
            if key not in known:
                known[key] = conflict(self.model, group[0], self.terms.tolerances, limit)
                self.clock = perf_counter()  # or the first runs to ask would pay for all
            if known[key] is not None:
                self.conflicts |= dict.fromkeys(group.tolist(), known[key])
                self.end(group, Status.INFEASIBLE)

    def failed(self, row: int, message: str) -> None:
        self.errors.setdefault(row, message)
        self.end(np.array([row]), Status.METHOD_ERROR)

    def unfinished(self, rows: Array) -> Array:
        return (self.status[rows] == Status.RUNNING) & (self.k_total[rows] < self.terms.budget)

    def refused(self, rows: Array) -> Array:
        return self.residual[rows] <= self.terms.tolerances.tol

    def next_rung(self, name: str, rows: Array, budget: int, kept_start: bool = True) -> None:
        if self.rung:
            self.phase_ended(rows[~self.live(rows)], "budget")
        self.rungs.append(name)
        self.rung, rows = name, rows[self.status[rows] == Status.RUNNING]
        self.deadline[rows] = np.minimum(self.k_total[rows] + 1 + budget, self.terms.budget)
        self.kept_start[rows] &= kept_start

    def end(self, rows: Array, status: Status) -> None:
        """End those of the runs that have not ended yet."""
        rows = rows[self.status[rows] == Status.RUNNING]
        self.status[rows], self.deadline[rows] = status, 0

    def _confirm(self, near: Array, rows: Array, x: Array, f: Array, residual: Array) -> Array:
        """End the runs at `near` that are solved. Updates `residual`; returns the x to report."""
        points, values = x.take(near, 0), f.take(near, 0)
        verdict = judge(self.model, rows[near], points, self.terms.tolerances, values)
        accepted = (verdict.excess <= 1) & (self.status[verdict.rows] == Status.RUNNING)
        good = verdict.take(accepted)
        self.end(good.rows, Status.SOLVED)
        self.x[good.rows], self.f[good.rows] = good.x, good.f
        self.residual[good.rows], self.solved_by[good.rows] = good.residual, len(self.rungs) - 1
        residual[near[accepted]] = good.residual
        if self.terms.history == "full" or self.terms.callback:
            x = x.copy()
            x[near[accepted]] = good.x
        if len(good) < len(verdict):
            bad = verdict.take(
                ~accepted & (verdict.near | (residual[near] <= self.terms.tolerances.tol))
            )
            gained = bad.excess < 0.8 * self.excess[bad.rows]
            self.excess[bad.rows[gained]] = bad.excess[gained]
            self.idle[bad.rows] = np.where(gained, 0, self.idle[bad.rows] + 1) + FADING * bad.faded
        return x

    def _end_at_floor(self, rows: Array) -> None:
        """End the runs whose best point no search can improve, since only rounding is left."""
        rows = rows[self.residual[rows] < self.checked[rows]]
        self.checked[rows] = self.residual[rows]
        if len(rows):
            floor = at_rounding_floor(self.model, rows, self.x[rows], self.terms.tolerances)
            self.rule_out(rows[floor])  # runs that follow a ray end in the rounding too
            self.end(rows[floor], Status.STALLED)

    def _on_bug(self, row: int, error: BaseException) -> None:
        if self.terms.raise_bugs:
            raise error
        self.errors.setdefault(row, f"the model raised {describe(error)}")
        self.end(np.array([row]), Status.MODEL_ERROR)
