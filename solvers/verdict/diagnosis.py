"""Why a point is no solution: the rows at fault, and a cause if there is evidence for one."""

from dataclasses import dataclass, replace
from enum import StrEnum, auto
from typing import Any

import numpy as np

from problems.arrays import Array, dot, finite, largest, some
from solvers.model import Model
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


def at_rounding_floor(model: Model, rows: Array, x: Array, tolerances: Tolerances) -> Array:
    """Which points are solutions but for a residual that rounding keeps above the tolerance."""
    box, f = model.box(rows), model.probe(rows, model.box(rows).clip(x))
    x, floor = box.clip(x), FLOOR * model.evaluator.precision
    residual, wiggle = box.residual(x, f), 1e3 * floor * np.cos(np.arange(x.shape[1]) ** 2.0)
    found = residual > tolerances.tol
    found &= largest(model.probe(rows, box.reflect(x * (1 + wiggle))) - f) > residual
    if len(i := np.flatnonzero(found)):
        generous = replace(tolerances, rtol=max(floor, tolerances.rtol))
        found[i] = judge(model, rows[i], x[i], generous, f[i]).excess <= 1
    return found


def diagnose(
    model: Model, rows: Array, x: Array, f: Array, tolerances: Tolerances, searched: Array
) -> list[Diagnosis]:
    """For each point x, where F is f. `searched` marks those that a method could not improve."""
    found = [Diagnosis(Cause.UNDEFINED)] * len(rows)
    if len(i := np.flatnonzero(finite(f))):
        defined = _defined(model, rows[i], x[i], f[i], tolerances, searched[i])
        for k, diagnosis in zip(i, defined, strict=True):
            found[k] = diagnosis
    return found


def _defined(
    model: Model, rows: Array, x: Array, f: Array, tolerances: Tolerances, searched: Array
) -> list[Diagnosis]:
    violation = np.abs(model.box(rows).violations(x, f))
    order = np.argsort(-violation, axis=1, kind="stable")[:, :SHOWN]
    near, faded = largest(violation) <= tolerances.tol, np.zeros(len(rows), dtype=bool)
    if some(near):
        verdict = judge(model, rows[near], x[near], tolerances, f[near])
        order[near, 0], faded[near] = verdict.excesses.argmax(axis=1), verdict.faded
    constant, endless = _probe(model, rows, x, f, order[:, 0])
    i, minimum = np.flatnonzero(searched), np.zeros(len(rows), dtype=bool)
    minimum[i] = _is_minimum(model, rows[i], x[i], f[i])
    details = [model.wrong_derivative(point) for point in x]
    evidence: dict[Cause, Any] = {
        Cause.ROUNDING: at_rounding_floor(model, rows, x, tolerances),
        Cause.WRONG_JACOBIAN: details,
        Cause.CONSTANT_ROW: constant,
        Cause.UNBOUNDED: endless,
        Cause.FADING: faded,
        Cause.NOISE: searched & _is_rough(model, rows, x, f, order[:, 0]),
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


def _probe(model: Model, rows: Array, x: Array, f: Array, worst: Array) -> tuple[Array, Array]:
    """Whether the worst row is constant, and whether its variable is pushed on for ever."""
    box, at = model.box(rows), (np.arange(len(rows)), worst)
    size = np.maximum(np.abs(x), box.scale)
    constant = np.ones(len(rows), dtype=bool)
    for reach in (0.1, -0.1, 10.0, -10.0, 1e6, -1e6):
        elsewhere = box.reflect(x + reach * size * (1 + model.draws.uniform(rows, x.shape[1])))
        constant &= model.probe(rows, elsewhere)[at] == f[at]

    # F_i < 0 pushes x_i up. It runs away if no bound stops it, and going on makes nothing worse.
    push = np.where(f[at] == 0, np.sign(x[at]), -np.sign(f[at]))
    endless = ~np.where(push > 0, box.has_upper[worst], box.has_lower[worst])
    for multiple in FAR:
        far = x.copy()
        far[at] += endless * push * multiple * size[at]
        values = model.probe(rows, far)
        endless &= values[at] * push <= 0
        endless &= box.residual(far, values) <= 2 * box.residual(x, f)
    return constant & (f[at] != 0), endless


def _is_rough(model: Model, rows: Array, x: Array, f: Array, worst: Array) -> Array:
    """Whether the worst row zigzags, by about as much as it is off, where x hardly moves."""
    box, at = model.box(rows), (np.arange(len(rows)), worst)
    step = max(ZIGZAG, model.evaluator.precision) * x * model.draws.normal(rows)
    values = np.array([model.probe(rows, box.clip(x + k * step))[at] for k in range(-3, 4)])
    bends = np.diff(values, 2, axis=0)
    return np.minimum(bends.max(axis=0), -bends.min(axis=0)) > 0.1 * np.abs(f[at])


def _is_minimum(model: Model, rows: Array, x: Array, f: Array) -> Array:
    """Whether no least-squares step, long or short, lowers the natural residual by 1%."""
    box, found = model.box(rows), np.ones(len(rows), dtype=bool)
    r = box.violations(x, f)
    for part, jacobian in model.jacobians(rows, x, f):
        here, governed = box.take(part), 1.0 * (r[part] == f[part])
        matrix = jacobian.scaled(governed).add_diagonal(1 - governed)
        stiffness = (
            matrix.column_sizes() ** 2 + (largest(r[part])[:, None] / here.unit(x[part])) ** 2
        )
        for damping in DAMPINGS:
            y = here.clip(x[part] + matrix.damped_solve(-r[part], damping * stiffness))
            left = here.violations(y, model.probe(rows[part], y))
            found[part] &= ~(dot(left, left) < 0.98 * dot(r[part], r[part]))
    return found
