"""Why a run failed: its status, and one line that names the rows at fault and the likely cause."""

import numpy as np

from problems.arrays import Array, largest
from problems.origins import describe
from solvers.core.ledger import Runs
from solvers.core.result import Status
from solvers.verdict.judge import judge

SHOWN = 3  # rows named in a message
NEARLY = 100  # times the tolerance
FAR = (1e3, 1e6, 1e9)  # multiples of a variable's size at which we look for a sign change of F


def explain(runs: Runs, rows: Array) -> list[str]:
    """Settle the status of these failed runs, whose best x and f are set; return their messages."""
    spent = runs.k_total[rows] >= runs.job.budget
    open_ = rows[runs.status[rows] == Status.RUNNING]
    finite = np.isfinite(runs.residual[rows])
    causes = dict(zip(rows[finite].tolist(), _causes(runs, rows[finite]), strict=True))
    if runs.job.budget:
        runaways = [row for row in open_.tolist() if row in causes and causes[row][0]]
        runs.end(np.array(runaways, dtype=int), Status.DIVERGED)
    runs.end(rows[spent], Status.ITERATION_LIMIT)
    runs.end(rows, Status.STALLED)
    return [_message(runs, row, causes.get(row, (False, ""))[1]) for row in rows.tolist()]


def _message(runs: Runs, row: int, cause: str) -> str:
    status = Status(runs.status[row])
    if status == Status.MODEL_ERROR:
        return f"the model raised {describe(runs.bugs[row])}"
    if not cause:
        return _not_finite(runs, row)
    opening = {
        Status.STALLED: "no progress",
        Status.DIVERGED: "no solution found",
        Status.ITERATION_LIMIT: f"not solved within {runs.job.budget} iterations",
        Status.TIME_LIMIT: f"not solved within the time limit of {runs.job.options.time_limit} s",
        Status.STOPPED: "stopped by the callback",
    }[status]
    return f"{opening}: {cause}"


def _not_finite(runs: Runs, row: int) -> str:
    where = "at the start" + (" or near it" if runs.job.budget else "")
    error = runs.model.domain_errors.get(row)
    if error is not None:
        return f"F is not defined {where}: it raised {error}"
    bad = np.flatnonzero(~np.isfinite(runs.f[row]))
    listed = ", ".join(f"{_row(runs, i)} is {runs.f[row, i]}" for i in bad[:SHOWN])
    more = f", and {len(bad) - SHOWN} more" if len(bad) > SHOWN else ""
    return f"F is not finite {where}: {listed}{more}"


def _row(runs: Runs, i: int) -> str:
    problem = runs.job.problem
    condition = problem.conditions[i] if problem.conditions else ""
    name = f"{condition}, paired with {problem.names[i]}" if condition else problem.names[i]
    return f"row {i} ({' '.join(name.split())})"


def _causes(runs: Runs, rows: Array) -> list[tuple[bool, str]]:
    """For each run: whether it runs away to infinity, and the text of the likely cause."""
    model, x, f = runs.model, runs.x[rows], runs.f[rows]
    violation = np.abs(model.box.violations(x, f))
    order = np.argsort(-violation, axis=1, kind="stable")[:, :SHOWN]
    faded = runs.residual[rows] <= runs.job.options.tol
    if faded.any():
        order[faded, 0] = judge(
            model, runs.job.options, rows[faded], x[faded], f[faded]
        ).excesses.argmax(axis=1)
    worst = order[:, 0]
    constant, endless = _probe(runs, rows, worst)
    nudged = model.values(rows, model.box.reflect(x * (1 + 1e-15 * runs.draws.normal(rows))))
    rounding = largest(nudged - f) > 0.1 * runs.residual[rows]
    causes = []
    for k, i in enumerate(worst.tolist()):
        name = runs.job.problem.names[i]
        others = [j for j in order[k, 1:] if violation[k, j] > 0.01 * violation[k, i] and j != i]
        text = f"the worst is {_row(runs, i)}, where F = {f[k, i]:.3g} at {x[k, i]:.6g}"
        if others and not faded[k]:
            text += ", then " + " and ".join(_row(runs, j) for j in others)
        runaway = bool(not constant[k] and endless[k])
        if constant[k]:
            text += "; this equation depends on no variable"
        elif endless[k]:
            text += f"; {name} grows without bound" + (" while F only fades" if faded[k] else "")
        elif faded[k]:
            text += "; F is small only because it fades, or its units or those of x are tiny"
        elif rounding[k]:
            text += "; F is so large that rounding hides its zero, so scale it down or raise tol"
        elif runs.status[rows[k]] == Status.RUNNING and runs.job.budget:
            nearly = runs.residual[rows[k]] <= NEARLY * runs.job.options.tol
            text += (
                "; nearly solved, so the data may be slightly inconsistent, or F noisy"
                if nearly
                else "; likely a local minimum of the merit function"
            )
        causes.append((runaway, text))
    return causes


def _probe(runs: Runs, rows: Array, worst: Array) -> tuple[Array, Array]:
    """Whether the worst row is constant, and whether its variable is pushed on for ever."""
    model, x, f = runs.model, runs.x[rows], runs.f[rows]
    at = np.arange(len(rows)), worst
    size = np.maximum(np.abs(x), runs.job.problem.size)
    constant = np.ones(len(rows), dtype=bool)
    for reach in (0.1, 10.0):
        elsewhere = model.box.reflect(x + reach * size * runs.draws.normal(rows))
        constant &= model.values(rows, elsewhere)[at] == f[at]

    # F_i < 0 pushes x_i up. It runs away if no bound stops it, and going on makes nothing worse.
    push = np.where(f[at] == 0, np.sign(x[at]), -np.sign(f[at]))
    endless = ~np.where(push > 0, model.box.has_upper[worst], model.box.has_lower[worst])
    for multiple in FAR:
        far = x.copy()
        far[at] += endless * push * multiple * size[at]
        values = model.values(rows, far)
        endless &= values[at] * push <= 0
        endless &= model.box.residual(far, values) <= 2 * runs.residual[rows]
    return constant & (f[at] != 0), endless
