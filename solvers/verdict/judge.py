"""Is a point whose natural residual is within the tolerance really a solution?

The residual alone can be fooled in four ways, and each has its guard.

1. Variables in tiny units all look as if they sat on a bound. So variables that count as at a
   bound are moved onto it, and the conditions must hold there.
2. F may be in tiny units, or fade as x grows. So each violation must also be small beside the
   row's sensitivity: how much F_i changes when a variable changes by its own size.
3. The term that fades may stand beside others that do not. So the Newton correction that would
   remove the violations must be small beside x, and F must still change with each free variable.
4. A fading F finally rounds to exactly zero. `tails` tells that from a true stretch of zeros.
"""

from dataclasses import dataclass

import numpy as np

from problems.arrays import Array, every, finite, greatest, largest, some
from solvers.batch import Batch
from solvers.model import Model
from solvers.verdict.tails import UNDERFLOW, on_tail

DIGITS = 1e-6  # of x: the relative test never asks for more, so that rounding cannot defeat it
FAR = 1e3  # times the model's size: running further out earns a point no more slack
CORRECTION = 1e-3  # relative; on the tail of exp(-x) it is 1 / x, and exp(-745) underflows
SHIFT = 1e-11  # on the scaled diagonal, so that rounding on a continuum asks for no correction
NO_INFLUENCE = 1e-12  # a scaled slope that rounding hides


@dataclass(frozen=True)
class Tolerances:
    tol: float
    strict: bool


@dataclass
class Verdict(Batch):
    x: Array  # within the bounds exactly
    f: Array
    residual: Array
    excess: Array  # the largest violation as a multiple of what is allowed; at most 1 is solved
    excesses: Array  # the same for each row of F


def judge(model: Model, rows: Array, x: Array, tolerances: Tolerances, f: Array) -> Verdict:
    """The verdict on x, where F is f, after moving it into the bounds or onto them."""
    box = model.box(rows)
    pins = box.complementary
    point = box.clip(x)
    if tolerances.strict:
        point = np.where(f > point - pins.lower, pins.lower, point)
        if pins.ceiling is not None:
            point = np.where(f < point - pins.upper, pins.upper, point)
    off_lower, off_upper = point != pins.lower, point != pins.upper
    f = _values_after_move(model, rows, x, f, point)
    violation = np.abs(box.violations(point, f))
    residual, excess = np.fmin(greatest(violation), np.inf), violation / tolerances.tol
    if tolerances.strict:  # being near a bound is no excuse now: the whole box may be tiny
        violation = np.maximum(f * off_lower, -f * off_upper)
        guards = _guards(model, tolerances.tol, rows, point, f, violation, off_lower & off_upper)
        excess = np.maximum(np.maximum(excess, violation / tolerances.tol), guards)
    excess = np.fmin(excess, np.inf)
    return Verdict(rows, point, f, residual, greatest(excess), excess)


def _values_after_move(model: Model, rows: Array, x: Array, f: Array, point: Array) -> Array:
    """The user's F at `point`. Where F is undefined on a bound, `point` is set a hair inside it."""
    moved = np.flatnonzero((largest(point - x) > 0) | model.evaluator.traced)
    f = f.copy()
    f[moved] = model.own_values(rows[moved], point.take(moved, axis=0))
    if not every(np.isfinite(f)):
        bad = np.flatnonzero(~finite(f))
        inside = model.box(rows[bad]).clip(x[bad])
        point[bad] = np.nextafter(point[bad] + 1e-30 * (inside - point[bad]), inside)
        f[bad] = model.own_values(rows[bad], point[bad])
    return f


def _guards(
    model: Model, tol: float, rows: Array, x: Array, f: Array, violation: Array, free: Array
) -> Array:
    """Guards 2 to 4, as a multiple of what each allows. `free` marks variables off their bounds."""
    box = model.box(rows)
    unit = box.unit(x)
    size = np.minimum(unit, FAR * np.maximum(box.scale, 1))
    size[:, box.fixed] = 0.0
    sensitivity, influence, correction = np.empty((3, *x.shape))
    for part, jacobian in model.jacobians(rows, x, f):
        sensitivity[part] = jacobian.row_sizes(size[part])
        weights = free[part] / (sensitivity[part] + 1e-300)
        matrix = jacobian.scaled(weights, size[part] * free[part])
        influence[part] = matrix.column_sizes()
        correction[part] = matrix.add_diagonal(SHIFT + ~free[part]).solve(-f[part] * weights)
    allowed = sensitivity * np.where(sensitivity > tol, max(tol, DIGITS), DIGITS) + 1e-320
    excess = violation / allowed

    correction *= size / unit
    if some(doubtful := (largest(correction) > CORRECTION) & (greatest(excess) <= 1)):
        i = np.flatnonzero(doubtful)
        # Data that is inconsistent within the tolerance asks for a correction that changes nothing.
        step = correction[i] * unit[i] / np.maximum(10 * largest(correction[i]), 1)[:, None]
        change = (model.values(rows[i], box.take(i).clip(x[i] + step)) - f[i]) * free[i]
        scale = sensitivity[i] + 1e-300
        i = i[~(largest(change / scale) < 1e-3 * largest(violation[i] / scale))]
        excess[i] = np.maximum(excess[i], np.abs(correction[i]) / CORRECTION)

    # Far out, rounding can also fake the slopes that finite differences find.
    idle, faint = (
        free & (influence < NO_INFLUENCE),
        (allowed < DIGITS * tol) | (free & (size < unit)),
    )
    if some(idle | faint):
        excess[idle & (influence > 0)] = np.inf
        # A faint row may have sunk along any variable; one with slopes, only along an idle one.
        zero, beside = np.abs(f) <= UNDERFLOW, free & idle.any(axis=1, keepdims=True)
        for flat, moved in ((faint & zero, free), (beside, idle)):
            i = np.flatnonzero(flat.any(axis=1) & (greatest(excess) <= 1))
            excess[i] = np.where(
                on_tail(model, rows[i], x[i], flat[i], moved[i]), np.inf, excess[i]
            )
    return excess
