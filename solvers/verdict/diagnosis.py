"""Why a point is no solution: the rows at fault, a cause if there is evidence, and the message.

Each cause has its own test at the returned point, and the first that holds is reported. Like the
verdict, this only looks: it counts no evaluation and draws no random number.
"""

from dataclasses import dataclass, replace
from enum import StrEnum, auto
from typing import Any

import numpy as np

from problems.arrays import Array, any_true, finite_per_run, max_abs_per_run, norm
from problems.problem import Problem
from problems.sampling import scatter
from solvers.batch_problem import BatchProblem
from solvers.linalg.reduced import ReducedSystem
from solvers.verdict.criterion import Tolerances, judge

# A message names this many rows, if they are off by this share of the worst.
MAX_ROWS_NAMED = 3
WORTH_NAMING = 0.01
# In units of the last digit of a row's terms: a sum of a few of them rounds by this much.
ROUNDING_FLOOR = 8
# Multiples of the variables' sizes, near and far, at which a constant row must keep its value.
CONSTANT_PROBES = (0.1, 10.0, 1e6)
# Multiples of a variable's size, at which its row must still push it on if it is unbounded.
UNBOUNDED_PROBES = (1e3, 1e6, 1e9)
# The residual may grow by this factor on the way there, since other rows may level off higher.
UNBOUNDED_GROWTH = 2
# Noise explains a violation if it is at least this share of it.
NOISE_SHARE = 0.1
# At a local minimum, no least-squares step lowers the residual by this share. The dampings range
# from Newton's step to a short one down the gradient.
MIN_DESCENT = 0.01
DAMPINGS = (1e-12, 1e-6, 1e-3, 0.1, 10.0)


class Cause(StrEnum):
    """Why a run failed. docs/reference.md explains each."""

    INFEASIBLE = auto()
    REFUTED = auto()
    UNDEFINED = auto()
    WRONG_JACOBIAN = auto()
    CONSTANT_ROW = auto()
    UNBOUNDED = auto()
    FADING = auto()
    ROUNDING = auto()
    NOISE = auto()
    LOCAL_MINIMUM = auto()
    TINY_ROW = auto()
    LIMIT = auto()
    ERROR = auto()
    UNKNOWN = auto()


@dataclass(frozen=True)
class Diagnosis:
    cause: Cause
    worst: tuple[int, ...] = ()  # rows of F, the worst first
    refused: bool = False  # whether the residual is within tol, and only `strict` refuses the point
    faded: bool = False  # whether it does so because F has faded
    wrong_derivative: str = ""  # in words


def diagnose(
    model: BatchProblem, runs: Array, x: Array, f: Array, tolerances: Tolerances, searched: Array
) -> list[Diagnosis]:
    """Return a diagnosis of each x, where F is f.

    `searched` is a mask of the runs whose method gave up, as opposed to being cut short by a limit.
    """
    found = [Diagnosis(Cause.UNDEFINED)] * len(runs)
    if len(i := np.flatnonzero(finite_per_run(f))):
        defined = _diagnose_defined(model, runs[i], x[i], f[i], tolerances, searched[i])
        for k, diagnosis in zip(i, defined, strict=True):
            found[k] = diagnosis
    return found


def _diagnose_defined(
    model: BatchProblem, runs: Array, x: Array, f: Array, tolerances: Tolerances, searched: Array
) -> list[Diagnosis]:
    violation = np.abs(model.box(runs).violations(x, f))
    ranking = np.argsort(-violation, axis=1, kind="stable")
    worst = ranking[:, 0].copy()
    near = max_abs_per_run(violation) <= tolerances.tol
    refused, faded, is_minimum = np.zeros((3, len(runs)), dtype=bool)
    if any_true(near):
        verdict = judge(model, runs[near], x[near], tolerances)
        worst[near] = verdict.row_excess.argmax(axis=1)
        refused[near], faded[near] = verdict.excess > 1, verdict.faded
    is_minimum[searched] = _is_local_minimum(model, runs[searched], x[searched], f[searched])
    wrong_derivatives = [model.wrong_derivative(point) or "" for point in x]

    evidence: dict[Cause, Any] = {
        Cause.ROUNDING: at_rounding_floor(model, runs, x, tolerances),
        Cause.WRONG_JACOBIAN: wrong_derivatives,
        Cause.CONSTANT_ROW: _is_constant(model, runs, x, f, worst),
        Cause.UNBOUNDED: _is_unbounded(model, runs, x, f, worst),
        Cause.FADING: faded,
        Cause.NOISE: searched & _is_noisy(model, runs, x, f, worst),
        Cause.TINY_ROW: near,
        Cause.LOCAL_MINIMUM: is_minimum,
        Cause.LIMIT: ~searched,
    }
    found = []
    for k in range(len(runs)):
        cause = next((cause for cause, holds in evidence.items() if holds[k]), Cause.UNKNOWN)
        rows = [int(worst[k])]
        if not near[k]:
            others = ranking[k, 1:MAX_ROWS_NAMED]
            rows += others[violation[k, others] > WORTH_NAMING * violation[k, worst[k]]].tolist()
        found.append(
            Diagnosis(cause, tuple(rows), bool(refused[k]), bool(faded[k]), wrong_derivatives[k])
        )
    return found


# The evidence. Each function returns a mask of the runs; `worst` holds one row of F for each.


def at_rounding_floor(model: BatchProblem, runs: Array, x: Array, tolerances: Tolerances) -> Array:
    """Which points are solutions, except that rounding keeps their residual above tol."""
    box = model.box(runs)
    x = box.clip(x)
    f = model.probe(runs, x)
    residual = box.residual(x, f)
    # Most points are ruled out without a Jacobian: a tiny step changes F by less than it is off.
    beside = model.probe(runs, box.reflect(x + _tiny_step(model, x)))
    found = (residual > tolerances.tol) & (max_abs_per_run(beside - f) > residual)
    if len(i := np.flatnonzero(found)):
        generous = replace(tolerances, rtol=max(ROUNDING_FLOOR * model.precision, tolerances.rtol))
        found[i] = judge(model, runs[i], x[i], generous, f[i]).excess <= 1
    return found


def _tiny_step(model: BatchProblem, x: Array) -> Array:
    """Return an irregular step so short that a smooth F bends over it by less than it rounds."""
    return np.sqrt(model.precision) * x * np.cos(np.arange(model.n) ** 2.0)


def _is_constant(model: BatchProblem, runs: Array, x: Array, f: Array, worst: Array) -> Array:
    """Whether the worst row has the same value, other than 0, at points near and far."""
    box, at = model.box(runs), (np.arange(len(runs)), worst)
    step = np.maximum(np.abs(x), box.scale) * (1 + scatter(model.n))
    found = f[at] != 0
    for multiple in CONSTANT_PROBES:
        for elsewhere in (x + multiple * step, x - multiple * step):
            found &= model.probe(runs, box.reflect(elsewhere))[at] == f[at]
    return found


def _is_unbounded(model: BatchProblem, runs: Array, x: Array, f: Array, worst: Array) -> Array:
    """Whether the worst row pushes its variable on for ever, and going on makes nothing worse."""
    box, at = model.box(runs), (np.arange(len(runs)), worst)
    size, residual = np.maximum(np.abs(x), box.scale)[at], box.residual(x, f)
    push = np.where(f[at] == 0, np.sign(x[at]), -np.sign(f[at]))  # F_i < 0 pushes x_i up
    found = ~np.where(push > 0, box.has_upper[worst], box.has_lower[worst])
    for multiple in UNBOUNDED_PROBES:
        far = x.copy()
        far[at] += found * push * multiple * size
        values = model.probe(runs, far)
        found &= values[at] * push <= 0
        found &= box.residual(far, values) <= UNBOUNDED_GROWTH * residual
    return found


def _is_noisy(model: BatchProblem, runs: Array, x: Array, f: Array, worst: Array) -> Array:
    """Whether the worst row bends both ways, by about as much as it is off, over tiny steps."""
    box, at, step = model.box(runs), (np.arange(len(runs)), worst), _tiny_step(model, x)
    values = np.array([model.probe(runs, box.clip(x + k * step))[at] for k in range(-3, 4)])
    bends = np.diff(values, 2, axis=0)
    return np.minimum(bends.max(axis=0), -bends.min(axis=0)) > NOISE_SHARE * np.abs(f[at])


def _is_local_minimum(model: BatchProblem, runs: Array, x: Array, f: Array) -> Array:
    """Whether no least-squares step, long or short, lowers the natural residual."""
    found = np.ones(len(runs), dtype=bool)
    for part, jacobian in model.probe_jacobians(runs, x, f):
        box = model.box(runs[part])
        residuals = box.violations(x[part], f[part])
        system = ReducedSystem(jacobian, residuals == f[part], move_held=True)
        # The second term keeps a variable with no slope from moving far beyond its own size.
        least_slope = max_abs_per_run(residuals)[:, None] / box.unit(x[part])
        stiffness = system.matrix.column_sizes() ** 2 + least_slope**2
        for damping in DAMPINGS:
            y = box.clip(x[part] + system.damped_step(residuals, damping * stiffness))
            left = box.violations(y, model.probe(runs[part], y))
            found[part] &= ~(norm(left) < (1 - MIN_DESCENT) * norm(residuals))
    return found


# The messages. Each is one line.

EXPLANATIONS = {
    Cause.WRONG_JACOBIAN: "{wrong_derivative}",
    Cause.CONSTANT_ROW: "this equation depends on no variable",
    Cause.UNBOUNDED: "{name} grows without bound",
    Cause.ROUNDING: "rounding in its large terms hides its zero, so set rtol={rtol:g}, or rescale",
    Cause.NOISE: "F is noisy by about that much, so raise tol",
    Cause.LOCAL_MINIMUM: "this is a local minimum of the residual",
}
REFUSED_AS_FADED = "F only fades towards 0 here, or is lost to round-off, and has no root nearby"
REFUSED_AS_TINY = (
    "it is not small beside the terms or the slopes of this equation: either F only tends to 0 as "
    "x grows, or the units are tiny and the model needs rescaling"
)


def describe_failure(
    problem: Problem, diagnosis: Diagnosis, x: Array, f: Array, rounding: float
) -> str:
    """Name the worst rows at x, where F is f, and the cause. `rounding` is F's relative error."""
    worst, *others = diagnosis.worst
    text = f"the worst is {describe_row(problem, worst)}, "
    text += f"where F = {f[worst]:.3g} at {x[worst]:.6g}"
    if others:
        text += ", then " + " and ".join(describe_row(problem, row) for row in others)
    if diagnosis.cause in EXPLANATIONS:
        text += "; " + EXPLANATIONS[diagnosis.cause].format(
            name=problem.names[worst],
            wrong_derivative=diagnosis.wrong_derivative,
            rtol=10 ** (np.ceil(np.log10(rounding)) + 1),  # a round number, with a digit to spare
        )
    if diagnosis.refused:
        text += describe_refusal(REFUSED_AS_FADED if diagnosis.faded else REFUSED_AS_TINY)
    return text


def describe_refusal(reason: str) -> str:
    """Return the end of the message for a point that a test of the residual alone would accept."""
    return (
        f"; the residual is within tol, but {reason}; "
        "strict=False accepts this point (on the command line, solver.strict=false)"
    )


def describe_undefined(problem: Problem, f: Array, error: str | None, searched: bool) -> str:
    """Say which exception F raised at the start, or else which of its rows are not finite."""
    where = "at the start or near it" if searched else "at the start"
    if error is not None:
        return f"F is not defined {where}: it raised {error}"
    bad = np.flatnonzero(~np.isfinite(f))
    texts = [f"{describe_row(problem, row)} is {f[row]}" for row in bad[:MAX_ROWS_NAMED]]
    if len(bad) > MAX_ROWS_NAMED:
        texts.append(f"and {len(bad) - MAX_ROWS_NAMED} more")
    return f"F is not finite {where}: {', '.join(texts)}"


def describe_row(problem: Problem, row: int) -> str:
    """Return "row 2 (price)", with the name of the row's condition if it has one."""
    condition = problem.conditions[row] if problem.conditions else ""
    name = f"{condition}, paired with {problem.names[row]}" if condition else problem.names[row]
    return f"row {row} ({' '.join(name.split())})"
