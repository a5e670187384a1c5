"""Closing a ledger: the best point, status and message of each failed run, and the results."""

from time import perf_counter

import numpy as np

from problems.arrays import Array, finite_per_run
from problems.calls import DOMAIN_ERRORS, ShapeError
from problems.origins import describe
from problems.outputs import Outputs
from problems.problem import Problem
from solvers.core.history import Recorder
from solvers.core.ledger import Ledger
from solvers.core.result import STATUS_NAMES, Results, Status
from solvers.equations.reformulation import Reformulation
from solvers.verdict import messages
from solvers.verdict.diagnosis import Cause, diagnose
from solvers.verdict.tolerances import Tolerances

RETREATS = (0.0, 1e-9, 1e-3, 1.0)  # shares of the way from a best point back to the start
REASONS = {Status.SOLVED: "solved", Status.ITERATION_LIMIT: "budget", Status.TIME_LIMIT: "time"}


def close(ledger: Ledger) -> Results:
    model, count = ledger.model, len(ledger.x0)
    solved = ledger.status == Status.SOLVED
    words = solved_message(ledger.terms.tolerances)
    message, cause = np.full(count, words, dtype=object), np.full(count, None, dtype=object)
    if len(failed := np.flatnonzero(~solved & ~model.stale)):
        ledger.end(failed[~np.isfinite(ledger.residual[failed])], Status.DOMAIN_ERROR)
        if ledger.terms.budget:
            ledger.rule_out(failed[ledger.status[failed] == Status.RUNNING])
        _settle(ledger, failed)
        cause[failed], message[failed] = _explain(ledger, failed)
    for status, reason in REASONS.items() if len(failed) else [(Status.SOLVED, "solved")]:
        ledger.phase_ended((ledger.status == status).nonzero()[0], reason)
    return Results(
        status=STATUS_NAMES[ledger.status],
        message=message,
        cause=cause,
        solved=solved,
        x=ledger.x,
        f=ledger.f,
        residual=ledger.residual,
        merit=np.fmin(Reformulation(model.bounds, 0.0).merit(ledger.x, ledger.f), np.inf),
        k_semi=ledger.k_semi,
        k_total=ledger.k_total,
        j_global=ledger.j_global,
        f_evals=model.f_evals,
        jac_evals=model.jac_evals,
        rung=np.array(ledger.rungs, dtype=object).take(ledger.solved_by),
        kept_start=ledger.kept_start,
        x0=ledger.x0,
        history=ledger.recorder.finish(count),
        seconds=ledger.seconds + (perf_counter() - ledger.clock) / max(count, 1),
        derivatives=model.evaluator.source,
        problem=model.problem,
    )


def solved_message(tolerances: Tolerances) -> str:
    more = f", plus {tolerances.rtol:g} of each row's terms" if tolerances.rtol else ""
    return f"solved: the residual is at most {tolerances.tol:g}{more}"


def _settle(ledger: Ledger, runs: Array) -> None:
    """Put the best points of these failed runs within the bounds, with the user's F there.

    That F may be undefined on a bound that clipping reaches, or where its trace has cancelled
    a 0 / 0. Such a point retreats towards the start.
    """
    model, was_finite = ledger.model, np.isfinite(ledger.residual)
    best = model.bounds.clip(ledger.x).copy()
    for share in RETREATS:
        box = model.box(runs)
        x = box.clip((1 - share) * best[runs] + share * box.clip(ledger.x0[runs]))
        f = model.own_values(runs, x)
        ledger.x[runs], ledger.f[runs], ledger.residual[runs] = x, f, box.residual(x, f)
        if not len(runs := runs[was_finite[runs] & ~finite_per_run(f)]):
            return


def _explain(ledger: Ledger, runs: Array) -> tuple[list[str], list[str]]:
    """Settle the status of these failed runs, and return their causes and messages."""
    terms, x, f = ledger.terms, ledger.x[runs], ledger.f[runs]
    running = ledger.status[runs] == Status.RUNNING
    searched = running & (ledger.k_total[runs] < terms.budget)
    found = diagnose(ledger.model, runs, x, f, terms.tolerances, searched)
    unbounded = np.array([d.cause is Cause.UNBOUNDED for d in found])
    ledger.end(runs[running & unbounded & (terms.budget > 0)], Status.DIVERGED)
    ledger.end(runs[ledger.k_total[runs] >= terms.budget], Status.ITERATION_LIMIT)
    ledger.end(runs, Status.STALLED)
    openings = {
        Status.STALLED: "no progress",
        Status.DIVERGED: "no solution found",
        Status.ITERATION_LIMIT: f"not solved within {terms.budget} iterations",
        Status.TIME_LIMIT: f"not solved within the time limit of {terms.time_limit} s",
        Status.STOPPED: "stopped by the callback",
    }
    causes, texts = [diagnosis.cause.value for diagnosis in found], []
    for k, (row, diagnosis) in enumerate(zip(runs.tolist(), found, strict=True)):
        status = Status(ledger.status[row])
        if status in (Status.MODEL_ERROR, Status.METHOD_ERROR):
            causes[k] = Cause.ERROR.value
            texts.append(ledger.errors[row])
        elif status == Status.INFEASIBLE:
            causes[k] = Cause.INFEASIBLE.value
            texts.append(messages.infeasible(ledger.model.problem, ledger.conflicts[row]))
        elif diagnosis.cause is Cause.UNDEFINED:
            error = ledger.model.domain_errors.get(row)
            texts.append(messages.undefined(ledger.model.problem, f[k], error, terms.budget > 0))
        else:
            text = messages.render(
                ledger.model.problem, diagnosis, x[k], f[k], ledger.model.rounding
            )
            if row in ledger.model.start_errors:
                text += f"; at the start, F raised {ledger.model.start_errors[row]}"
            texts.append(f"{openings.get(status, 'not solved')}: {text}")
    return causes, texts


def without_search(problem: Problem, count: int, history: str, error: str | None) -> Results:
    """Runs that need no method: the model's `error` ended them, or else there is no variable."""
    none, zero, solved = np.empty((count, 0)), np.zeros(count, dtype=np.int64), error is None
    recorder, residual = Recorder(history, 0, {}), np.full(count, 0.0 if solved else np.inf)
    recorder.add("newton", "", np.arange(count), zero, residual, residual, zero * 0.0, none)
    counters = dict.fromkeys(("k_semi", "k_total", "j_global", "f_evals", "jac_evals"), zero)
    return Results(
        status=STATUS_NAMES[zero + (Status.SOLVED if solved else Status.MODEL_ERROR)],
        message=np.full(count, error or "solved: there are no variables", dtype=object),
        cause=np.full(count, None if solved else Cause.ERROR.value, dtype=object),
        solved=np.full(count, solved),
        x=none,
        f=none,
        x0=none,
        residual=residual,
        merit=residual,
        seconds=zero * 0.0,
        rung=np.full(count, None, dtype=object),
        kept_start=zero == 0,
        history=recorder.finish(count),
        derivatives="none",
        problem=problem,
        **counters,  # type: ignore[arg-type]
    )


def outputs_of(problem: Problem, x: Array, raise_bugs: bool) -> tuple[Outputs, str]:
    """The outputs at x, and what to add to the run's message."""
    try:
        return problem.outputs_at(x), ""
    except (Exception, SystemExit) as error:
        if isinstance(error, ShapeError) or (raise_bugs and not isinstance(error, DOMAIN_ERRORS)):
            raise
        return Outputs(), f"; its outputs raised {describe(error)}"


def add_outputs(results: Results, found: list[tuple[Outputs, str]]) -> None:
    results.outputs.update(Outputs.stacked([outputs for outputs, _ in found]))
    for values in results.outputs.values():
        values[~results.solved] = np.nan
    for i, (_, trouble) in enumerate(found):
        if trouble and results.solved[i]:
            results.message[i] += trouble
