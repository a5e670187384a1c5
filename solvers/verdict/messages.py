"""A diagnosis in words: one line that names the rows at fault and the likely cause."""

import numpy as np

from problems.arrays import Array
from problems.problem import Problem
from solvers.verdict.diagnosis import SHOWN, Cause, Diagnosis

WORDS = {
    Cause.CONSTANT_ROW: "this equation depends on no variable",
    Cause.UNBOUNDED: "{name} grows without bound",
    Cause.FADES_AWAY: "{name} grows without bound while F only fades",
    Cause.FADING: "F is small only because it fades, or its units or those of x are tiny",
    Cause.ROUNDING: "F is so large that rounding hides its zero, so scale it down or raise tol",
    Cause.NEARLY: "nearly solved, so the data may be slightly inconsistent, or F noisy",
    Cause.LOCAL_MINIMUM: "likely a local minimum of the merit function",
}


def render(problem: Problem, diagnosis: Diagnosis, x: Array, f: Array) -> str:
    i, *others = diagnosis.worst
    text = f"the worst is {_row(problem, i)}, where F = {f[i]:.3g} at {x[i]:.6g}"
    if others:
        text += ", then " + " and ".join(_row(problem, j) for j in others)
    if diagnosis.cause in WORDS:
        text += "; " + WORDS[diagnosis.cause].format(name=problem.names[i])
    return text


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
