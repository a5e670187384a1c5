"""A diagnosis in words: one line that names the rows at fault and the likely cause."""

import numpy as np

from problems.arrays import Array
from problems.problem import Problem
from solvers.verdict.diagnosis import SHOWN, Cause, Diagnosis
from solvers.verdict.infeasibility import Conflict

NAMED = 8  # rows, and variables, of a conflict
WORDS = {
    Cause.WRONG_JACOBIAN: "{detail}",
    Cause.CONSTANT_ROW: "this equation depends on no variable",
    Cause.UNBOUNDED: "{name} grows without bound",
    Cause.FADING: "F is small only because it fades",
    Cause.TINY_ROW: "F is small only because it fades, or its units or those of x are tiny",
    Cause.ROUNDING: "rounding in its large terms hides its zero, so set rtol={rtol:g}, or rescale",
    Cause.NOISE: "F is noisy by about that much, so raise tol",
    Cause.LOCAL_MINIMUM: "this is a local minimum of the residual",
}


def render(problem: Problem, diagnosis: Diagnosis, x: Array, f: Array, rounding: float) -> str:
    i, *others = diagnosis.worst
    text = f"the worst is {_row(problem, i)}, where F = {f[i]:.3g} at {x[i]:.6g}"
    if others:
        text += ", then " + " and ".join(_row(problem, j) for j in others)
    if diagnosis.cause in WORDS:
        rtol, words = 10 ** np.ceil(np.log10(10 * rounding)), WORDS[diagnosis.cause]
        text += "; " + words.format(name=problem.names[i], detail=diagnosis.detail, rtol=rtol)
    return text + " while F only fades" * (diagnosis.cause is Cause.UNBOUNDED and diagnosis.near)


def infeasible(problem: Problem, conflict: Conflict) -> str:
    rows = _listed([_row(problem, i) for i in conflict.rows[:NAMED]], len(conflict.rows))
    bounds = [f"{problem.names[j]} {sign} {value:g}" for j, sign, value in conflict.bounds[:NAMED]]
    text = f"there is no solution: {rows} cannot {'all ' * (len(conflict.rows) > 1)}hold"
    if conflict.bounds:
        text += " with " + " ".join(_listed(bounds, len(conflict.bounds)).split())
    return text + ("; " + WORDS[Cause.CONSTANT_ROW]) * conflict.constant


def _listed(names: list[str], count: int) -> str:
    *some, last = [*names, f"{count - len(names)} more"] if count > len(names) else names or [""]
    return f"{', '.join(some)} and {last}" if some else last


def undefined(problem: Problem, f: Array, error: str | None, searched: bool) -> str:
    where = "at the start" + " or near it" * searched
    if error is not None:
        return f"F is not defined {where}: it raised {error}"
    bad = np.flatnonzero(~np.isfinite(f))
    listed = ", ".join(f"{_row(problem, i)} is {f[i]}" for i in bad[:SHOWN])
    more = f", and {len(bad) - SHOWN} more" if len(bad) > SHOWN else ""
    return f"F is not finite {where}: {listed}{more}"


def _row(problem: Problem, i: int) -> str:
    condition = problem.conditions[i] if problem.conditions else ""
    name = f"{condition}, paired with {problem.names[i]}" if condition else problem.names[i]
    return f"row {i} ({' '.join(name.split())})"
