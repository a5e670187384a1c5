"""The ledger of a batch: each run's counters, best point, history and fate.

Methods see it only as a `Report`. It alone asks the judge whether a run is solved, ends those that
are out of iterations or time, and answers with the rows that go on.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from problems.arrays import Array, all_true
from solvers.batch_problem import BatchProblem
from solvers.core.history import Recorder
from solvers.core.progress import Progress
from solvers.core.report import Starts
from solvers.core.result import Status
from solvers.equations.reformulation import Reformulation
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
class Limits:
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
    def __init__(self, model: BatchProblem, terms: Limits, x0: Array) -> None:
        count = len(x0)
        self.model, self.terms, self.x0 = model, terms, x0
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
        runs: Array,
        x: Array,
        f: Array,
        step: Array,
        phase: str = "step",
        merit: Array | None = None,
    ) -> Array:
        box, iteration = self.model.box(runs), self.k_total[runs] + 1
        self.k_total[runs] = iteration
        if phase == "newton":
            self.k_semi[runs] += iteration > 0
        merit = Reformulation(box, 0.0).merit(x, f) if merit is None else merit
        residual = box.residual(x, f)
        # What rtol allows depends on the Jacobian, so then only the judge can tell what is near.
        tolerances = self.terms.tolerances
        near = (residual < np.inf if tolerances.rtol else residual <= tolerances.tol).nonzero()[0]
        better = (residual < self.residual[runs]).nonzero()[0]
        improved = runs[better]
        self.x[improved], self.residual[improved] = x.take(better, axis=0), residual[better]
        if len(near):
            x = self._confirm(near, runs, x, f, residual)
        self.recorder.add(phase, self.rung, runs, iteration, merit, residual, step, x)
        if self.terms.callback is not None:
            for i, row in enumerate(runs.tolist()):
                numbers = float(merit[i]), float(residual[i]), float(step[i])
                run = int(self.model.run_numbers[row])
                if self.terms.callback(
                    Iterate(run, int(iteration[i]), phase, x[i].copy(), *numbers)
                ):
                    self.end(runs[i : i + 1], Status.STOPPED)
        return self.in_time(runs)

    def start(self, starts: Starts, merit: Array | None = None) -> Array:
        runs, first = starts.runs, self.k_total[starts.runs] < 0
        if all_true(first):
            return self(runs, starts.x, starts.f, np.zeros(len(runs)), "newton", merit)
        for which, phase in ((first, "newton"), (~first, "restart")):
            if len(some := starts.take(which)):
                merits = None if merit is None else merit[which]
                self(some.runs, some.x, some.f, np.zeros(len(some)), phase, merits)
        return self.live(runs)

    def live(self, runs: Array) -> Array:
        self._end_faulty()
        return self.k_total[runs] < self.deadline[runs]

    def in_time(self, runs: Array) -> Array:
        now = perf_counter()
        self.seconds[runs] += (now - self.clock) / max(len(runs), 1)
        self.clock = now
        if now > self.terms.progress.due:
            ended = int(np.count_nonzero(self.status))
            self.terms.progress.show(ended, self.k_total[0], self.residual[0], self.rung)
        if self.terms.time_limit is not None:
            self.end(runs[self.seconds[runs] > self.terms.time_limit], Status.TIME_LIMIT)
        return self.live(runs)

    def phase_ended(self, runs: Array, reason: str) -> None:
        if len(runs):
            self.recorder.mark(runs, self.k_total[runs], reason)

    def escaping(self, runs: Array) -> None:
        self._end_at_floor(runs)
        self.j_global[runs] += self.status[runs] == Status.RUNNING

    def fading(self, runs: Array) -> Array:
        return self.idle[runs] >= FADING

    def reset_fading(self, runs: Array) -> None:
        self.excess[runs], self.idle[runs] = np.inf, 0

    def rule_out(self, runs: Array) -> None:
        known, limit = self.model.evaluator.known, self.terms.time_limit or np.inf
        shared = self.model.bounds.shared and self.model.evaluator.problem_of is None
        for group in [runs] if shared and len(runs) else runs[:, None]:
            key = "conflict" if shared else f"conflict {self.model.run_numbers[group[0]]}"
            if key not in known:
                known[key] = conflict(self.model, group[0], self.terms.tolerances, limit)
                self.clock = perf_counter()  # or the first runs to ask would pay for all
            if known[key] is not None:
                self.conflicts |= dict.fromkeys(group.tolist(), known[key])
                self.end(group, Status.INFEASIBLE)

    def failed(self, row: int, message: str) -> None:
        self.errors.setdefault(row, message)
        self.end(np.array([row]), Status.METHOD_ERROR)

    def unfinished(self, runs: Array) -> Array:
        self._end_faulty()
        return (self.status[runs] == Status.RUNNING) & (self.k_total[runs] < self.terms.budget)

    def refused(self, runs: Array) -> Array:
        return self.residual[runs] <= self.terms.tolerances.tol

    def next_rung(self, name: str, runs: Array, budget: int, kept_start: bool = True) -> None:
        if self.rung:
            self.phase_ended(runs[~self.live(runs)], "budget")
        self.rungs.append(name)
        self.rung, runs = name, runs[self.status[runs] == Status.RUNNING]
        self.deadline[runs] = np.minimum(self.k_total[runs] + 1 + budget, self.terms.budget)
        self.kept_start[runs] &= kept_start

    def end(self, runs: Array, status: Status) -> None:
        """End those of the runs that have not ended yet."""
        self._end_faulty()
        runs = runs[self.status[runs] == Status.RUNNING]
        self.status[runs], self.deadline[runs] = status, 0

    def _confirm(self, near: Array, runs: Array, x: Array, f: Array, residual: Array) -> Array:
        """End the runs at `near` that are solved. Updates `residual`; returns the x to report."""
        points, values = x.take(near, 0), f.take(near, 0)
        verdict = judge(self.model, runs[near], points, self.terms.tolerances, values)
        self._end_faulty()
        accepted = (verdict.excess <= 1) & (self.status[verdict.runs] == Status.RUNNING)
        good = verdict.take(accepted)
        self.end(good.runs, Status.SOLVED)
        self.x[good.runs], self.f[good.runs] = good.x, good.f
        self.residual[good.runs], self.solved_by[good.runs] = good.residual, len(self.rungs) - 1
        residual[near[accepted]] = good.residual
        if self.terms.history == "full" or self.terms.callback:
            x = x.copy()
            x[near[accepted]] = good.x
        if len(good) < len(verdict):
            bad = verdict.take(
                ~accepted & (verdict.near | (residual[near] <= self.terms.tolerances.tol))
            )
            gained = bad.excess < 0.8 * self.excess[bad.runs]
            self.excess[bad.runs[gained]] = bad.excess[gained]
            self.idle[bad.runs] = np.where(gained, 0, self.idle[bad.runs] + 1) + FADING * bad.faded
        return x

    def _end_at_floor(self, runs: Array) -> None:
        """End the runs whose best point no search can improve, since only rounding is left."""
        runs = runs[self.residual[runs] < self.checked[runs]]
        self.checked[runs] = self.residual[runs]
        if len(runs):
            floor = at_rounding_floor(self.model, runs, self.x[runs], self.terms.tolerances)
            self.rule_out(runs[floor])  # runs that follow a ray end in the rounding too
            self.end(runs[floor], Status.STALLED)

    def _end_faulty(self) -> None:
        faulty = self.model.faulty
        while faulty:
            run = faulty.pop()
            if self.status[run] == Status.RUNNING:
                bug = self.model.bugs.get(run)
                self.errors[run] = f"the model raised {bug}"
                self.status[run] = Status.MODEL_ERROR if bug else Status.STALLED
                self.deadline[run] = 0
