"""The ledger of a batch: each run's counters, best point, history and status.

Methods record their iterates here, and see the ledger only as a `Monitor` or a `Supervisor`. It
alone ends runs: when the verdict accepts a point, when iterations or time run out, when the
callback says so, or when the user's code has a bug. Once the method has returned, `finalise`
explains the runs that failed, and makes the results.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from time import perf_counter
from typing import Any, Self

import numpy as np

from problems.arrays import Array, all_true, finite_per_run
from problems.problem import Problem
from solvers.batch_problem import BatchProblem
from solvers.methods.method import Starts
from solvers.reformulation import Reformulation
from solvers.results import STATUS_NAMES, Recorder, Results, Status
from solvers.timing import ProgressLine
from solvers.verdict.criterion import Tolerances, Verdict, judge
from solvers.verdict.diagnosis import (
    Cause,
    Diagnosis,
    at_rounding_floor,
    describe_failure,
    describe_undefined,
    diagnose,
)
from solvers.verdict.infeasibility import Conflict, conflict, describe_conflict

# A run fades after FADING iterations within the tolerance in which the verdict's excess has not
# fallen to the share CLOSER of its last mark.
FADING, CLOSER = 5, 0.8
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
class Limits:
    """When runs end, and what is kept of them. The batches of one call share these."""

    tolerances: Tolerances
    budget: int  # iterations
    time_limit: float | None = None
    history: str = "scalars"
    callback: Callable[[Iterate], Any] | None = None
    progress: ProgressLine = field(default_factory=lambda: ProgressLine(0, wanted=False))
    labels: dict[str, int] = field(
        default_factory=dict
    )  # the histories' codes for phases and rungs


class Ledger:
    """Every array here has an entry for each run of the batch."""

    def __init__(self, model: BatchProblem, limits: Limits, x0: Array) -> None:
        count = len(x0)
        self.model, self.limits, self.x0 = model, limits, x0
        self.recorder = Recorder(limits.history, model.n, limits.labels)
        self.status = np.zeros(count, dtype=np.int8)
        self.conflicts: dict[int, Conflict] = {}  # the proofs of infeasibility
        self.errors: dict[int, str] = {}  # the messages of runs that ended in an exception

        self.k_total = np.full(count, -1)  # the start is iteration 0
        self.k_semi, self.j_global = np.zeros((2, count), dtype=np.int64)
        self.deadline = np.full(count, limits.budget)  # on k_total; 0 once a run has ended
        self.seconds = np.zeros(count)
        self.clock = perf_counter()  # up to when the runs have been charged

        self.x = model.bounds.clip(x0).copy()  # the solution, or the best point so far
        self.f = np.full_like(x0, np.nan)  # of solutions only, until `finalise`
        self.residual = np.full(count, np.inf)
        self.compared = np.full(count, np.inf)  # the residual when last compared with round-off
        # Of points within the tolerance that the verdict refused: the mark that their excess has
        # reached, and the iterations since.
        self.excess = np.full(count, np.inf)
        self.idle = np.zeros(count, dtype=np.int64)

        self.rung = ""  # the name of the one that is running
        self.rungs: list[str | None] = [None]
        self.solved_by = np.zeros(count, dtype=np.int16)  # an index into `rungs`
        self.kept_start = np.ones(count, dtype=bool)

    # What every method may call. `Monitor` describes each.

    def start(self, starts: Starts, merit: Array | None = None) -> Array:
        runs, first = starts.runs, self.k_total[starts.runs] < 0
        if all_true(first):
            return self.record(runs, starts.x, starts.f, np.zeros(len(runs)), "newton", merit)
        for which, phase in ((first, "newton"), (~first, "restart")):
            if len(some := starts.take(which)):
                merits = None if merit is None else merit[which]
                self.record(some.runs, some.x, some.f, np.zeros(len(some)), phase, merits)
        return self.live(runs)

    def record(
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
        better = (residual < self.residual[runs]).nonzero()[0]
        improved = runs[better]
        self.x[improved], self.residual[improved] = x.take(better, axis=0), residual[better]

        # What rtol allows depends on the Jacobian, so then only the verdict can tell what is near.
        tolerances = self.limits.tolerances
        near = (residual < np.inf if tolerances.rtol else residual <= tolerances.tol).nonzero()[0]
        if len(near):
            x = self._ask_verdict(near, runs, x, f, residual)
        self.recorder.add(phase, self.rung, runs, iteration, merit, residual, step, x)
        if self.limits.callback is not None:
            for i, number in enumerate(self.model.run_numbers[runs].tolist()):
                scalars = float(merit[i]), float(residual[i]), float(step[i])
                iterate = Iterate(number, int(iteration[i]), phase, x[i].copy(), *scalars)
                if self.limits.callback(iterate):
                    self._end(runs[i : i + 1], Status.STOPPED)
        return self.check_time(runs)

    def live(self, runs: Array) -> Array:
        self._end_faulty()
        return self.k_total[runs] < self.deadline[runs]

    def check_time(self, runs: Array) -> Array:
        now, limits = perf_counter(), self.limits
        self.seconds[runs] += (now - self.clock) / max(len(runs), 1)
        self.clock = now
        if now > limits.progress.due:
            ended = int(np.count_nonzero(self.status))
            limits.progress.show(ended, self.k_total[0], self.residual[0], self.rung)
        if limits.time_limit is not None:
            self._end(runs[self.seconds[runs] > limits.time_limit], Status.TIME_LIMIT)
        return self.live(runs)

    def end_phase(self, runs: Array, reason: str) -> None:
        if len(runs):
            self.recorder.mark(runs, self.k_total[runs], reason)

    def count_escape(self, runs: Array) -> None:
        improved = runs[self.residual[runs] < self.compared[runs]]
        if len(improved):
            self.compared[improved] = self.residual[improved]
            x, tolerances = self.x[improved], self.limits.tolerances
            hopeless = improved[at_rounding_floor(self.model, improved, x, tolerances)]
            self.rule_out(hopeless)  # runs that follow a ray end in round-off too
            self._end(hopeless, Status.STALLED)
        self.j_global[runs] += self._running(runs)

    def watch_fading(self, runs: Array) -> Callable[[Array], Array]:
        self.excess[runs], self.idle[runs] = np.inf, 0
        return lambda runs: self.idle[runs] >= FADING

    @property
    def supervisor(self) -> Self:
        return self

    # What a method that runs others may call. `Supervisor` describes each.

    def unfinished(self, runs: Array) -> Array:
        return self._running(runs) & (self.k_total[runs] < self.limits.budget)

    def refused(self, runs: Array) -> Array:
        return self.residual[runs] <= self.limits.tolerances.tol

    def next_rung(self, name: str, runs: Array, budget: int, kept_start: bool = True) -> None:
        if self.rung:
            self.end_phase(runs[~self.live(runs)], "budget")
        self.rungs.append(name)
        self.rung, runs = name, runs[self._running(runs)]
        self.deadline[runs] = np.minimum(self.k_total[runs] + 1 + budget, self.limits.budget)
        self.kept_start[runs] &= kept_start

    def rule_out(self, runs: Array) -> None:
        shared = self.model.same_for_all_runs
        for group in [runs] if shared and len(runs) else runs[:, None]:
            key = "conflict" if shared else f"conflict {self.model.scenario(group[0])}"
            proof = self.model.remember(key, partial(self._seek_conflict, group[0]))
            if proof is not None:
                self.conflicts |= dict.fromkeys(group.tolist(), proof)
                self._end(group, Status.INFEASIBLE)

    def fail(self, run: int, message: str) -> None:
        self._end(np.array([run]), Status.METHOD_ERROR)
        self.errors.setdefault(run, message)

    # Ending runs.

    def _running(self, runs: Array) -> Array:
        self._end_faulty()
        return self.status[runs] == Status.RUNNING

    def _end(self, runs: Array, status: Status) -> None:
        """End those of the runs that have not ended yet."""
        runs = runs[self._running(runs)]
        self.status[runs], self.deadline[runs] = status, 0

    def _end_faulty(self) -> None:
        """End the runs in which the model has noted a bug or a stale trace since we last looked."""
        while self.model.faulty:
            run = self.model.faulty.pop()
            if self.status[run] != Status.RUNNING:
                continue
            self.status[run], self.deadline[run] = Status.STALLED, 0
            if run in self.model.bugs:
                self.status[run] = Status.MODEL_ERROR
                self.errors[run] = f"the model raised {self.model.bugs[run]}"

    def _seek_conflict(self, run: int) -> Conflict | None:
        proof = conflict(self.model, run, self.limits.tolerances, self.limits.time_limit or np.inf)
        self.clock = perf_counter()  # or the first runs to ask would pay for all
        return proof

    def _ask_verdict(self, near: Array, runs: Array, x: Array, f: Array, residual: Array) -> Array:
        """End the runs at the positions `near` whose points the verdict accepts.

        It may accept a point that it has moved onto its bounds. Returns x with those points in
        place, for the history, and updates `residual` likewise.
        """
        tolerances = self.limits.tolerances
        verdict = judge(self.model, runs[near], x.take(near, axis=0), tolerances, f.take(near, 0))
        pairs = zip(verdict.runs.tolist(), verdict.errors, strict=True)
        self.model.note_errors({run: error for run, error in pairs if error is not None})
        self.model.note_stale(verdict.runs[verdict.stale])
        accepted = verdict.accepted & self._running(verdict.runs)
        good = verdict.take(accepted)
        self._end(good.runs, Status.SOLVED)
        self.x[good.runs], self.f[good.runs] = good.x, good.f
        self.residual[good.runs], self.solved_by[good.runs] = good.residual, len(self.rungs) - 1
        residual[near[accepted]] = good.residual
        if self.limits.history == "full" or self.limits.callback:
            x = x.copy()
            x[near[accepted]] = good.x
        if len(good) < len(verdict):
            within_tolerance = verdict.near | (residual[near] <= tolerances.tol)
            self._note_refusals(verdict.take(~accepted & within_tolerance))
        return x

    def _note_refusals(self, verdict: Verdict) -> None:
        runs = verdict.runs
        closer = verdict.excess < CLOSER * self.excess[runs]
        self.excess[runs[closer]] = verdict.excess[closer]
        self.idle[runs] = np.where(closer, 0, self.idle[runs] + 1) + FADING * verdict.faded

    # After the method has returned.

    def finalise(self, problem: Problem, derivatives: str) -> Results:
        """Return the results, with a best point, a status and a message for each run that failed.

        Runs with a stale trace are not explained, since the caller solves them again.
        """
        model, count = self.model, len(self.x0)
        solved = self.status == Status.SOLVED
        message = np.full(count, solved_message(self.limits.tolerances), dtype=object)
        cause = np.full(count, None, dtype=object)
        if len(failed := np.flatnonzero(~solved & ~model.stale)):
            self._end(failed[~np.isfinite(self.residual[failed])], Status.DOMAIN_ERROR)
            if self.limits.budget:
                self.rule_out(failed[self._running(failed)])
            self._settle_best_points(failed)
            cause[failed], message[failed] = self._explain(problem, failed)
            self.end_phase(np.flatnonzero(self.status == Status.ITERATION_LIMIT), "budget")
            self.end_phase(np.flatnonzero(self.status == Status.TIME_LIMIT), "time")
        self.end_phase(solved.nonzero()[0], "solved")
        return Results(
            status=STATUS_NAMES[self.status],
            message=message,
            cause=cause,
            solved=solved,
            x=self.x,
            f=self.f,
            residual=self.residual,
            merit=np.fmin(Reformulation(model.bounds, 0.0).merit(self.x, self.f), np.inf),
            k_semi=self.k_semi,
            k_total=self.k_total,
            j_global=self.j_global,
            f_evals=model.f_evals,
            jac_evals=model.jac_evals,
            rung=np.array(self.rungs, dtype=object).take(self.solved_by),
            kept_start=self.kept_start,
            x0=self.x0,
            history=self.recorder.finish(count),
            seconds=self.seconds + (perf_counter() - self.clock) / max(count, 1),
            derivatives=derivatives,
            problem=problem,
        )

    def _settle_best_points(self, runs: Array) -> None:
        """Put the best points of these failed runs within the bounds, with the user's F there.

        That F may be undefined on a bound that clipping reaches, or where its trace has cancelled
        a 0 / 0. Such a point retreats towards the start.
        """
        was_finite, best = np.isfinite(self.residual), self.model.bounds.clip(self.x).copy()
        for share in RETREATS:
            box = self.model.box(runs)
            x = box.clip((1 - share) * best[runs] + share * box.clip(self.x0[runs]))
            f = self.model.own_values(runs, x)
            self.x[runs], self.f[runs], self.residual[runs] = x, f, box.residual(x, f)
            runs = runs[was_finite[runs] & ~finite_per_run(f)]
            if not len(runs):
                return

    def _explain(self, problem: Problem, runs: Array) -> tuple[list[str], list[str]]:
        """Give these failed runs their last status, and return their causes and messages."""
        limits, running = self.limits, self._running(runs)
        spent = self.k_total[runs] >= limits.budget
        x, f = self.x[runs], self.f[runs]
        found = diagnose(self.model, runs, x, f, limits.tolerances, running & ~spent)
        unbounded = np.array([diagnosis.cause is Cause.UNBOUNDED for diagnosis in found])
        self._end(runs[unbounded & (limits.budget > 0)], Status.DIVERGED)
        self._end(runs[spent], Status.ITERATION_LIMIT)
        self._end(runs, Status.STALLED)
        pairs = zip(runs.tolist(), found, strict=True)
        explained = [self._cause_and_message(problem, run, diagnosis) for run, diagnosis in pairs]
        return [cause.value for cause, _ in explained], [message for _, message in explained]

    def _cause_and_message(
        self, problem: Problem, run: int, diagnosis: Diagnosis
    ) -> tuple[Cause, str]:
        model, limits, status = self.model, self.limits, Status(self.status[run])
        x, f = self.x[run], self.f[run]
        if status in (Status.MODEL_ERROR, Status.METHOD_ERROR):
            return Cause.ERROR, self.errors[run]
        if status == Status.INFEASIBLE:
            return Cause.INFEASIBLE, describe_conflict(problem, self.conflicts[run])
        if diagnosis.cause is Cause.UNDEFINED:
            error = model.domain_errors.get(run)
            return diagnosis.cause, describe_undefined(problem, f, error, limits.budget > 0)
        opening = {
            Status.STALLED: "no progress",
            Status.DIVERGED: "no solution found",
            Status.ITERATION_LIMIT: f"not solved within {limits.budget} iterations",
            Status.TIME_LIMIT: f"not solved within the time limit of {limits.time_limit} s",
            Status.STOPPED: "stopped by the callback",
        }.get(status, "not solved")
        text = describe_failure(problem, diagnosis, x, f, model.rounding)
        if run in model.start_errors:
            text += f"; at the start, F raised {model.start_errors[run]}"
        return diagnosis.cause, f"{opening}: {text}"


def solved_message(tolerances: Tolerances) -> str:
    more = f", plus {tolerances.rtol:g} of each row's terms" if tolerances.rtol else ""
    return f"solved: the residual is at most {tolerances.tol:g}{more}"
