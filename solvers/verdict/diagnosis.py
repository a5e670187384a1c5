"""Why a point is no solution: the rows at fault, and a cause if there is evidence for one."""

from dataclasses import dataclass, replace
from enum import StrEnum, auto
from typing import Any

import numpy as np

from problems.arrays import Array, any_true, dot, finite_per_run, max_abs_per_run
from solvers.batch_problem import BatchProblem
from solvers.verdict.judge import judge
from solvers.verdict.tolerances import Tolerances

SHOWN = 3  # rows named in a message
FAR = (1e3, 1e6, 1e9)  # multiples of a variable's size at which we look for a sign change of F
FLOOR = 8  # times the precision, of a row's terms: a residual this small is all rounding
ZIGZAG = 1e-9  # a relative change of x over which no smooth F bends
DAMPINGS = (1e-12, 1e-6, 1e-3, 0.1, 10.0)  # of the steps with which we test for a local minimum


class Cause(StrEnum):
    """docs/methods.md explains each."""

    INFEASIBLE = auto()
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
    near: bool = False  # whether the residual is within the tolerance
    detail: str = ""


def at_rounding_floor(model: BatchProblem, runs: Array, x: Array, tolerances: Tolerances) -> Array:
    """Which points are solutions but for a residual that rounding keeps above the tolerance."""
    box, f = model.box(runs), model.probe(runs, model.box(runs).clip(x))
    x, floor = box.clip(x), FLOOR * model.evaluator.precision
    residual, wiggle = box.residual(x, f), 1e3 * floor * np.cos(np.arange(x.shape[1]) ** 2.0)
    found = residual > tolerances.tol
    found &= max_abs_per_run(model.probe(runs, box.reflect(x * (1 + wiggle))) - f) > residual
    if len(i := np.flatnonzero(found)):
        generous = replace(tolerances, rtol=max(floor, tolerances.rtol))
        found[i] = judge(model, runs[i], x[i], generous, f[i]).excess <= 1
    return found


def diagnose(
    model: BatchProblem, runs: Array, x: Array, f: Array, tolerances: Tolerances, searched: Array
) -> list[Diagnosis]:
    """For each point x, where F is f. `searched` marks those that a method could not improve."""
    found = [Diagnosis(Cause.UNDEFINED)] * len(runs)
    if len(i := np.flatnonzero(finite_per_run(f))):
        defined = _defined(model, runs[i], x[i], f[i], tolerances, searched[i])
        for k, diagnosis in zip(i, defined, strict=True):
            found[k] = diagnosis
    return found


def _defined(
    model: BatchProblem, runs: Array, x: Array, f: Array, tolerances: Tolerances, searched: Array
) -> list[Diagnosis]:
    violation = np.abs(model.box(runs).violations(x, f))
    order = np.argsort(-violation, axis=1, kind="stable")[:, :SHOWN]
    near, faded = max_abs_per_run(violation) <= tolerances.tol, np.zeros(len(runs), dtype=bool)
    if any_true(near):
        verdict = judge(model, runs[near], x[near], tolerances, f[near])
        order[near, 0], faded[near] = verdict.excesses.argmax(axis=1), verdict.faded
    constant, endless = _probe(model, runs, x, f, order[:, 0])
    i, minimum = np.flatnonzero(searched), np.zeros(len(runs), dtype=bool)
    minimum[i] = _is_minimum(model, runs[i], x[i], f[i])
    details = [model.wrong_derivative(point) for point in x]
    evidence: dict[Cause, Any] = {
        Cause.ROUNDING: at_rounding_floor(model, runs, x, tolerances),
        Cause.WRONG_JACOBIAN: details,
        Cause.CONSTANT_ROW: constant,
        Cause.UNBOUNDED: endless,
        Cause.FADING: faded,
        Cause.NOISE: searched & _is_rough(model, runs, x, f, order[:, 0]),
        Cause.TINY_ROW: near,
        Cause.LOCAL_MINIMUM: minimum,
        Cause.LIMIT: ~searched,
    }
    found = []
    for k, (worst, *rest) in enumerate(order.tolist()):
        others = [j for j in rest if violation[k, j] > 0.01 * violation[k, worst] and not near[k]]
        cause = next((cause for cause, holds in evidence.items() if holds[k]), Cause.UNKNOWN)
        found.append(Diagnosis(cause, (worst, *others), bool(near[k]), details[k] or ""))
    return found


def _probe(
    model: BatchProblem, runs: Array, x: Array, f: Array, worst: Array
) -> tuple[Array, Array]:
    """Whether the worst row is constant, and whether its variable is pushed on for ever."""
    box, at = model.box(runs), (np.arange(len(runs)), worst)
    size = np.maximum(np.abs(x), box.scale)
    constant = np.ones(len(runs), dtype=bool)
    for reach in (0.1, -0.1, 10.0, -10.0, 1e6, -1e6):
        elsewhere = box.reflect(x + reach * size * (1 + model.draws.uniform(runs, x.shape[1])))
        constant &= model.probe(runs, elsewhere)[at] == f[at]

    # F_i < 0 pushes x_i up. It runs away if no bound stops it, and going on makes nothing worse.
    push = np.where(f[at] == 0, np.sign(x[at]), -np.sign(f[at]))
    endless = ~np.where(push > 0, box.has_upper[worst], box.has_lower[worst])
    for multiple in FAR:
        far = x.copy()
        far[at] += endless * push * multiple * size[at]
        values = model.probe(runs, far)
        endless &= values[at] * push <= 0
        endless &= box.residual(far, values) <= 2 * box.residual(x, f)
    return constant & (f[at] != 0), endless


def _is_rough(model: BatchProblem, runs: Array, x: Array, f: Array, worst: Array) -> Array:
    """Whether the worst row zigzags, by about as much as it is off, where x hardly moves."""
    box, at = model.box(runs), (np.arange(len(runs)), worst)
    step = max(ZIGZAG, model.evaluator.precision) * x * model.draws.normal(runs)
    values = np.array([model.probe(runs, box.clip(x + k * step))[at] for k in range(-3, 4)])
    bends = np.diff(values, 2, axis=0)
    return np.minimum(bends.max(axis=0), -bends.min(axis=0)) > 0.1 * np.abs(f[at])


def _is_minimum(model: BatchProblem, runs: Array, x: Array, f: Array) -> Array:
    """Whether no least-squares step, long or short, lowers the natural residual by 1%."""
    box, found = model.box(runs), np.ones(len(runs), dtype=bool)
    r = box.violations(x, f)
    for part, jacobian in model.jacobians(runs, x, f):
        here, governed = box.take(part), 1.0 * (r[part] == f[part])
        matrix = jacobian.scaled(governed).add_diagonal(1 - governed)
        stiffness = (
            matrix.column_sizes() ** 2
            + (max_abs_per_run(r[part])[:, None] / here.unit(x[part])) ** 2
        )
        for damping in DAMPINGS:
            y = here.clip(x[part] + matrix.damped_solve(-r[part], damping * stiffness))
            left = here.violations(y, model.probe(runs[part], y))
            found[part] &= ~(dot(left, left) < 0.98 * dot(r[part], r[part]))
    return found
