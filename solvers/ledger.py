"""The ledger of a batch: each run's counters, best point, history and status.

Methods record their iterates here, and see the ledger only as a `Monitor` or a `Supervisor`. It
alone ends runs: when the verdict accepts a point, when iterations or time run out, when the
callback says so, or when the user's code has a bug. Once the method has returned, `finalise`
explains the runs that failed, and makes the results.

Most iterates end no run. So `record` only computes the residual, and appends the iterate to a
`_Stretch`. Counters, best points, histories and times are *booked* for a whole stretch at once:
when a run may end, when other runs are recorded, or when someone asks about a run.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from time import perf_counter
from typing import Any, NamedTuple, Self

import numpy as np

from problems.arrays import Array, all_true, any_true, filled, finite_per_run, joined
from problems.bounds import Box
from problems.calls import Errors
from problems.problem import Objection, Problem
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
STRETCH_ENTRIES = 2**14  # of x; a stretch that holds this many is booked, to free its memory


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


class _Entry(NamedTuple):
    """One iterate of each run of a stretch."""

    x: Array
    f: Array
    step: Array
    merit: Array | None
    residual: Array
    shown: Array  # x; or the point that the verdict accepted in its place


@dataclass
class _Stretch:
    """Successive iterates of the same runs in the same phase, which have not been booked yet."""

    runs: Array
    phase: str
    has_merit: bool  # whether the method supplies it
    box: Box
    room: int  # with fewer entries than this, no run has spent its budget
    due: float  # before this time, no run meets the time limit, and no progress is to be shown
    entries: list[_Entry]
    until: float = 0.0  # the time of the last entry


class Ledger:
    """Every array here has an entry for each run of the batch. Call `_book` before reading one."""

    def __init__(self, model: BatchProblem, limits: Limits, x0: Array) -> None:
        count, tolerances = len(x0), limits.tolerances
        self.model, self.limits, self.x0 = model, limits, x0
        self.recorder = Recorder(limits.history, model.n, limits.labels)
        self.stretch: _Stretch | None = None
        # What rtol allows depends on the Jacobian, so then only the verdict can tell what is near.
        self.near = np.array(sys.float_info.max if tolerances.rtol else tolerances.tol, float)

        self.status = np.zeros(count, dtype=np.int8)
        self.running, self.solved = filled(count, True), np.zeros(count, dtype=bool)
        self.conflicts: dict[int, Conflict] = {}  # the proofs of infeasibility
        # The last point of a run to which its problem has objected, and the runs that may go on.
        self.objections: dict[int, tuple[Array, Objection]] = {}
        self.next_starts: dict[int, Array] = {}
        self.errors: dict[int, str] = {}  # the messages of runs that ended in an exception

        self.k_total = filled(count, -1)  # the start is iteration 0
        self.k_semi, self.j_global = np.zeros(count, dtype=int), np.zeros(count, dtype=int)
        self.deadline = filled(count, int(limits.budget))  # on k_total; 0 once a run has ended
        self.seconds = np.zeros(count)
        self.clock = perf_counter()  # up to when the runs have been charged

        self.x = model.bounds.clip(x0).copy()  # the solution, or the best point so far
        self.f = filled(x0.shape, np.nan)  # of solutions only, until `finalise`
        self.residual = filled(count, np.inf)
        self.compared = self.residual.copy()  # the residual when last compared with round-off
        # Of points within the tolerance that the verdict refused: the mark that their excess has
        # reached, and the iterations since.
        self.excess = self.residual.copy()
        self.idle = np.zeros(count, dtype=np.int64)
        self.faded = np.zeros(count, dtype=bool)

        self.rung = ""  # the name of the one that is running
        self.rungs: list[str | None] = [None]
        self.solved_by = np.zeros(count, dtype=np.int16)  # an index into `rungs`
        self.kept_start = self.running.copy()

    # What every method may call. `Monitor` describes each.

    def start(self, starts: Starts, merit: Array | None = None) -> Array:
        self._book()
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
        stretch = self._stretch_for(runs, phase, merit is not None)
        residual = stretch.box.residual(x, f)
        near = (residual <= self.near).nonzero()[0]
        x = x.copy() if stretch.room > 1 else x  # a user's escape may go on to change it
        shown = self._ask_verdict(near, runs, x, f, residual) if len(near) else x
        stretch.entries.append(_Entry(x, f, step, merit, residual, shown))
        stretch.until = perf_counter()
        within_limits = len(stretch.entries) < stretch.room and stretch.until < stretch.due
        if within_limits and not len(near) and not self.model.faulty:
            return filled(len(runs), True)
        return self.check_time(runs)

    def live(self, runs: Array) -> Array:
        self._book()
        self._end_faulty()
        return self.k_total[runs] < self.deadline[runs]

    def check_time(self, runs: Array) -> Array:
        now, limits = perf_counter(), self.limits
        if self.stretch is not None and self.stretch.runs is runs:
            self.stretch.until = now
            self._book()
        else:
            self._book()
            self._charge(runs, now)
        if now > limits.progress.due:
            ended = int(np.count_nonzero(self.status))
            limits.progress.show(ended, self.k_total[0], self.residual[0], self.rung)
        if limits.time_limit is not None:
            self._end(runs[self.seconds[runs] > limits.time_limit], Status.TIME_LIMIT)
        return self.live(runs)

    def end_phase(self, runs: Array, reason: str) -> None:
        if len(runs):
            self._book()
            self.recorder.mark(runs, self.k_total[runs], reason)

    def count_escape(self, runs: Array) -> None:
        self._book()
        improved = runs[self.residual[runs] < self.compared[runs]]
        if len(improved):
            self.compared[improved] = self.residual[improved]
            x, tolerances = self.x[improved], self.limits.tolerances
            hopeless = improved[at_rounding_floor(self.model, improved, x, tolerances)]
            self.rule_out(hopeless)  # runs that follow a ray end in round-off too
            self._end(hopeless, Status.STALLED)
        self.j_global[runs] += self._running(runs)

    def watch_fading(self, runs: Array) -> Callable[[Array], Array]:
        self.excess[runs], self.idle[runs], self.faded[runs] = np.inf, 0, False
        return self.faded.take

    @property
    def supervisor(self) -> Self:
        return self

    # What a method that runs others may call. `Supervisor` describes each.

    def unfinished(self, runs: Array) -> Array:
        self._book()
        return self._running(runs) & (self.k_total[runs] < self.limits.budget)

    def refused(self, runs: Array) -> Array:
        self._book()
        return self.residual[runs] <= self.limits.tolerances.tol

    def next_rung(self, name: str, runs: Array, budget: int, kept_start: bool = True) -> None:
        self._book()
        if self.rung and not all_true(live := self.live(runs)):
            self.end_phase(runs[~live], "budget")
        self.rungs.append(name)
        self.rung, runs = name, runs[self._running(runs)]
        self.deadline[runs] = np.minimum(self.k_total[runs] + (1 + budget), self.limits.budget)
        if not kept_start:
            self.kept_start[runs] = False

    def rule_out(self, runs: Array) -> None:
        self._book()
        shared = self.model.same_for_all_runs
        for group in [runs] if shared and len(runs) else runs[:, None]:
            key = "conflict" if shared else f"conflict {self.model.scenario(group[0])}"
            proof = self.model.remember(key, partial(self._seek_conflict, group[0]))
            if proof is not None:
                self.conflicts |= dict.fromkeys(group.tolist(), proof)
                self._end(group, Status.INFEASIBLE)

    def fail(self, run: int, message: str) -> None:
        self._book()
        self._end(np.array([run]), Status.METHOD_ERROR)
        self.errors.setdefault(run, message)

    # Booking.

    def _stretch_for(self, runs: Array, phase: str, has_merit: bool) -> _Stretch:
        """Return the open stretch if an iterate of this very array of runs continues it."""
        last, limits = self.stretch, self.limits
        if last and last.runs is runs and last.phase == phase and last.has_merit == has_merit:
            return last
        self._book()
        room, due = STRETCH_ENTRIES // max(len(runs) * self.model.n, 1), limits.progress.due
        if limits.callback is not None or not len(runs):
            room = 0
        elif room > 1:
            left = self.deadline[runs] - self.k_total[runs]
            room = min(room, left.item(left.argmin()))
            if limits.time_limit is not None:
                spare = limits.time_limit - self.seconds[runs].max()
                due = min(due, self.clock + spare * len(runs))
        self.stretch = _Stretch(runs, phase, has_merit, self.model.box(runs), room, due, [])
        return self.stretch

    def _book(self) -> None:
        """Bring the counters, best points, histories and times up to date, and call back."""
        stretch, self.stretch = self.stretch, None
        if stretch is None or not stretch.entries:
            return
        runs, length, limits = stretch.runs, len(stretch.entries), self.limits
        x, f, steps, merits, residuals, shown = zip(*stretch.entries, strict=True)
        self._charge(runs, stretch.until)
        before = self.k_total[runs]
        self.k_total[runs] = before + length
        if stretch.phase == "newton":
            self.k_semi[runs] = self.k_semi[runs] + (length + np.minimum(before, 0))
        residual = joined(residuals)
        if not all_true(self.solved[runs]):
            self._keep_best(runs, joined(x), residual)
        if limits.history == "none" and limits.callback is None:
            return

        if stretch.has_merit:
            merit = joined(merits)
        else:
            every_run = joined([runs] * length)
            merit = Reformulation.of(self.model.box(every_run), 0.0).merit(joined(x), joined(f))
        step, points = joined(steps), joined(shown) if limits.history == "full" else shown[-1]
        self.recorder.add(stretch.phase, self.rung, runs, before + 1, merit, residual, step, points)
        if limits.callback is not None:  # then a stretch has one entry
            for i, number in enumerate(self.model.run_numbers[runs].tolist()):
                scalars = float(merit[i]), float(residual[i]), float(step[i])
                iteration, point = int(before[i]) + 1, points[i].copy()
                if limits.callback(Iterate(number, iteration, stretch.phase, point, *scalars)):
                    self._end(runs[i : i + 1], Status.STOPPED)

    def _keep_best(self, runs: Array, x: Array, residual: Array) -> None:
        """Update the best points of unsolved runs, from the joined entries of a stretch."""
        best = np.arange(len(runs))
        if len(residual) > len(runs):
            best += len(runs) * residual.reshape(-1, len(runs)).argmin(axis=0)
            residual = residual[best]
        better = ((residual < self.residual[runs]) & ~self.solved[runs]).nonzero()[0]
        improved = runs[better]
        self.x[improved], self.residual[improved] = x.take(best[better], axis=0), residual[better]

    def _charge(self, runs: Array, until: float) -> None:
        """Share the time since the last charge among these runs."""
        self.seconds[runs] = self.seconds[runs] + (until - self.clock) / max(len(runs), 1)
        self.clock = until

    # Ending runs.

    def _running(self, runs: Array) -> Array:
        self._end_faulty()
        return self.running[runs]

    def _end(self, runs: Array, status: Status) -> None:
        """End those of the runs that have not ended yet."""
        runs = runs[self._running(runs)]
        self.status[runs], self.running[runs], self.deadline[runs] = int(status), False, 0

    def _end_faulty(self) -> None:
        """End the runs in which the model has noted a bug or a stale trace since we last looked."""
        while self.model.faulty:
            run = self.model.faulty.pop()
            if not self.running[run]:
                continue
            self.status[run], self.running[run], self.deadline[run] = Status.STALLED, False, 0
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
        pairs = zip(verdict.runs.tolist(), verdict.errors.tolist(), strict=True)
        self.model.note_errors({run: error for run, error in pairs if error is not None})
        if any_true(verdict.stale):
            self.model.note_stale(verdict.runs[verdict.stale])
        accepted = verdict.accepted & self._running(verdict.runs)
        if self.model.may_object:
            self._hear_objections(verdict.take(accepted))
            accepted &= self._running(verdict.runs)
        good = verdict.take(accepted)
        self._end(good.runs, Status.SOLVED)
        self.solved[good.runs], self.x[good.runs], self.f[good.runs] = True, good.x, good.f
        self.residual[good.runs], self.solved_by[good.runs] = good.residual, len(self.rungs) - 1
        residual[near[accepted]] = good.residual
        if self.limits.history == "full" or self.limits.callback:
            x = x.copy()
            x[near[accepted]] = good.x
        if len(good) < len(verdict):
            within_tolerance = verdict.near | (residual[near] <= tolerances.tol)
            self._note_refusals(verdict.take(~accepted & within_tolerance))
        return x

    def _hear_objections(self, accepted: Verdict) -> None:
        """End the runs to whose solutions the problem objects, since no step leaves a solution."""
        errors: Errors = {}
        for run, x, f in zip(accepted.runs.tolist(), accepted.x, accepted.f, strict=True):
            if (objection := self.model.objection(run, x, f, errors)) is not None:
                is_new = run not in self.objections or not np.allclose(x, self.objections[run][0])
                self.objections[run] = x.copy(), objection
                self.model.note_errors(errors)
                self._end(np.array([run]), Status.STALLED)
                if is_new and objection.start is not None:
                    self.next_starts[run] = objection.start

    def _note_refusals(self, verdict: Verdict) -> None:
        runs = verdict.runs
        closer = verdict.excess < CLOSER * self.excess[runs]
        self.excess[runs[closer]] = verdict.excess[closer]
        self.idle[runs] = np.where(closer, 0, self.idle[runs] + 1) + FADING * verdict.faded
        self.faded[runs] = self.idle[runs] >= FADING

    # After the method has returned.

    def reopen(self) -> Starts:
        """Let runs that an objection has ended go on, and return the starts that it suggested."""
        self._book()
        runs = np.array(sorted(self.next_starts), dtype=int)
        x = np.reshape([self.next_starts.pop(run) for run in runs.tolist()], (-1, self.model.n))
        starts = Starts(runs, x, self.model.values(runs, x))
        starts = starts.take(finite_per_run(starts.f) & (self.k_total[runs] < self.limits.budget))
        runs = starts.runs
        self.end_phase(runs, "refuted")
        self.status[runs], self.running[runs], self.residual[runs] = Status.RUNNING, True, np.inf
        self.kept_start[runs], self.deadline[runs] = False, self.limits.budget
        self.j_global[runs] += 1
        return starts

    def finalise(self, problem: Problem, derivatives: str) -> Results:
        """Return the results, with a best point, a status and a message for each run that failed.

        Runs with a stale trace are not explained, since the caller solves them again.
        """
        self._book()
        model, count, solved = self.model, len(self.x0), self.solved
        message, cause = np.empty(count, dtype=object), np.empty(count, dtype=object)
        message.fill(solved_message(self.limits.tolerances))
        if len(failed := (~(solved | model.stale)).nonzero()[0]):
            for run in self.objections.keys() & set(failed.tolist()):
                self.x[run], self.residual[run] = self.objections[run][0], 0.0  # to be settled
                self._end(np.array([run]), Status.STALLED)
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
            merit=np.fmin(Reformulation.of(model.bounds, 0.0).merit(self.x, self.f), np.inf),
            k_semi=self.k_semi,
            k_total=self.k_total,
            j_global=self.j_global,
            f_evals=model.f_evals,
            jac_evals=model.jac_evals,
            rung=np.array(self.rungs, dtype=object).take(self.solved_by),
            kept_start=self.kept_start,
            x0=self.x0,
            history=partial(self.recorder.finish, count),  # type: ignore[arg-type]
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
        if run in self.objections:
            return Cause.REFUTED, f"this point is refuted: {self.objections[run][1].reason}"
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


@lru_cache(maxsize=8)
def solved_message(tolerances: Tolerances) -> str:
    more = f", plus {tolerances.rtol:g} of each row's terms" if tolerances.rtol else ""
    return f"solved: the residual is at most {tolerances.tol:g}{more}"
