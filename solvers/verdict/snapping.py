"""Setting variables exactly to the bound, or the zero, that an iteration only approaches.

These only propose points. Each is judged in full, so a wrong guess cannot make a false claim.
"""

import numpy as np

from problems.arrays import Array, any_true, max_per_run
from problems.bounds import Box
from solvers.batch_problem import BatchProblem
from solvers.verdict.backward import sides, violations
from solvers.verdict.tolerances import Tolerances

SHRINKING = 0.02  # Newton's step takes 1 / m of the way to a root of multiplicity m
CLOSER = 2.0**-10  # of the way left, at which we check that F falls like a power
ROUNDS = 20


def onto_bounds(box: Box, x: Array, f: Array) -> Array:
    """Each variable whose natural residual is its distance from a bound, on that bound."""
    pins = box.complementary
    if pins.floor is not None:
        x = np.where(f > x - pins.floor, pins.floor, x)
    return x if pins.ceiling is None else np.where(f < x - pins.ceiling, pins.ceiling, x)


def along_correction(
    model: BatchProblem, runs: Array, x: Array, f: Array, correction: Array, tolerances: Tolerances
) -> Array:
    """Where Newton's method is heading: to a simple root within tol, or to a multiple root."""
    box = model.box(runs)
    anchor = _anchors(box, x)
    share = np.nan_to_num(correction / (anchor - x), posinf=0.0, neginf=0.0)
    point = np.where((share > 0.5) & (np.abs(x - anchor) <= tolerances.tol), anchor, x)
    most = max_per_run(share)
    if len(i := np.flatnonzero((most > SHRINKING) & (most < 0.7))):
        limit = np.where(share[i] > SHRINKING, anchor[i], x[i] + correction[i] / most[i, None])
        limit = box.take(i).clip(limit)
        left = model.probe(runs[i], limit + CLOSER * (x[i] - limit))
        # Rows that the limit solves only to first order are for the judge to weigh.
        falls = np.abs(left) < CLOSER**1.5 * np.abs(f[i])
        falls &= left * f[i] >= 0
        multiple = falls.any(axis=1)
        point[i[multiple]] = limit[multiple]
    return point


def where_needed(
    model: BatchProblem, runs: Array, x: Array, f: Array, tolerances: Tolerances
) -> Array:
    """Only what is within tol of a bound or of 0, and is in a row with a large backward error.

    Setting these may leave further rows with nothing but such terms, so it is repeated.
    """
    box = model.box(runs)
    anchor, point = _anchors(box, x), x.copy()
    close = (np.abs(x - anchor) <= tolerances.tol) & (x != anchor)
    i = np.flatnonzero(close.any(axis=1))
    for part, jacobian in model.jacobians(runs[i], x[i], f[i]):
        k, sizes = i[part], jacobian.absolute()
        pins, y = box.take(k).complementary, x[k]
        for _ in range(ROUNDS):
            g = f[k] + jacobian.times(y - x[k])
            off = violations(g, sides(box.take(k), y)) > tolerances.backward * sizes.times(
                np.abs(y)
            )
            open_ = close[k] & (y != anchor[k])
            pushed = open_ & off & (anchor[k] == np.where(g > 0, pins.lower, pins.upper))
            involved = open_ & (sizes.transposed_times(off * 1.0) > 0)
            # A row that pushes its variable onto a bound is mended by that alone, so it goes first.
            chosen = np.where(pushed.any(axis=1, keepdims=True), pushed, involved)
            if not any_true(chosen):
                break
            y = np.where(chosen, anchor[k], y)
        point[k] = y
    return point


def _anchors(box: Box, x: Array) -> Array:
    """The nearest of each variable's bounds and 0."""
    bound = np.where(x - box.lower <= box.upper - x, box.lower, box.upper)
    return np.where(np.abs(x - bound) <= np.abs(x), bound, 0.0)
