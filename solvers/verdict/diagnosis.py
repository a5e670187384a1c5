"""Why a point is no solution: the rows at fault, and the likely cause."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from problems.arrays import Array, finite, largest
from solvers.model import Model
from solvers.verdict.judge import Tolerances, judge

SHOWN = 3  # rows named in a message
NEARLY = 100  # times the tolerance
FAR = (1e3, 1e6, 1e9)  # multiples of a variable's size at which we look for a sign change of F


class Cause(Enum):
    UNKNOWN = auto()
    UNDEFINED = auto()
    CONSTANT_ROW = auto()
    UNBOUNDED = auto()
    FADES_AWAY = auto()
    FADING = auto()
    ROUNDING = auto()
    NEARLY = auto()
    LOCAL_MINIMUM = auto()


@dataclass(frozen=True)
class Diagnosis:
    cause: Cause
    worst: tuple[int, ...] = ()  # rows of F, the worst first


def diagnose(
    model: Model, rows: Array, x: Array, f: Array, tolerances: Tolerances, searched: Array
) -> list[Diagnosis]:
    """For each point x, where F is f. `searched` marks those that a method could not improve."""
    found, i = [Diagnosis(Cause.UNDEFINED)] * len(rows), np.flatnonzero(finite(f))
    for k, diagnosis in zip(
        i, _defined(model, rows[i], x[i], f[i], tolerances, searched[i]), strict=True
    ):
        found[k] = diagnosis
    return found


def _defined(
    model: Model, rows: Array, x: Array, f: Array, tolerances: Tolerances, searched: Array
) -> list[Diagnosis]:
    box = model.box(rows)
    violation, residual = np.abs(box.violations(x, f)), box.residual(x, f)
    order = np.argsort(-violation, axis=1, kind="stable")[:, :SHOWN]
    faded = residual <= tolerances.tol
    if faded.any():
        order[faded, 0] = judge(model, rows[faded], x[faded], tolerances, f[faded]).excesses.argmax(
            1
        )
    constant, endless = _probe(model, rows, x, f, order[:, 0])
    nudged = model.values(rows, box.reflect(x * (1 + 1e-15 * model.draws.normal(rows))))
    signs = {
        Cause.CONSTANT_ROW: constant,
        Cause.FADES_AWAY: endless & faded,
        Cause.UNBOUNDED: endless,
        Cause.FADING: faded,
        Cause.ROUNDING: largest(nudged - f) > 0.1 * residual,
        Cause.NEARLY: searched & (residual <= NEARLY * tolerances.tol),
        Cause.LOCAL_MINIMUM: searched,
    }
    found = []
    for k, (i, *rest) in enumerate(order.tolist()):
        others = [j for j in rest if violation[k, j] > 0.01 * violation[k, i] and not faded[k]]
        cause = next((cause for cause, holds in signs.items() if holds[k]), Cause.UNKNOWN)
        found.append(Diagnosis(cause, (i, *others)))
    return found


def _probe(model: Model, rows: Array, x: Array, f: Array, worst: Array) -> tuple[Array, Array]:
    """Whether the worst row is constant, and whether its variable is pushed on for ever."""
    box, at = model.box(rows), (np.arange(len(rows)), worst)
    size = np.maximum(np.abs(x), box.scale)
    constant = np.ones(len(rows), dtype=bool)
    for reach in (0.1, 10.0):
        elsewhere = box.reflect(x + reach * size * model.draws.normal(rows))
        constant &= model.values(rows, elsewhere)[at] == f[at]

    # F_i < 0 pushes x_i up. It runs away if no bound stops it, and going on makes nothing worse.
    push = np.where(f[at] == 0, np.sign(x[at]), -np.sign(f[at]))
    endless = ~np.where(push > 0, box.has_upper[worst], box.has_lower[worst])
    for multiple in FAR:
        far = x.copy()
        far[at] += endless * push * multiple * size[at]
        values = model.values(rows, far)
        endless &= values[at] * push <= 0
        endless &= box.residual(far, values) <= 2 * box.residual(x, f)
    return constant & (f[at] != 0), endless
