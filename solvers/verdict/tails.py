"""Telling a true stretch of zeros in F from a fading tail that has sunk below the rounding.

A tail stays zero further out. On the way back, its first values that are not zero are far below its
size near where we came from. A true stretch of zeros, as of max(0, 3 - x), ends more abruptly.
"""

import numpy as np

from problems.arrays import Array, largest
from solvers.model import Model

STEP = 0.9  # each look back keeps this share of the distance
FAINT = 1e-6
LEVEL = 1e-12  # of a row's peak: what it may still change further out, in its last digits
UNDERFLOW = 1e-300  # counts as zero: further down, values and their slopes lose all their digits


def on_tail(model: Model, rows: Array, x: Array, flat: Array, free: Array) -> Array:
    """Which `flat` rows of F, less their values at x, are tails along the `free` variables."""
    found, level = np.zeros_like(flat), model.values(rows, x)
    for home in (np.zeros(x.shape[1]), model.problem.starts[0]) if len(x) else ():
        found |= _along(model, rows, np.where(free, model.box(rows).clip(home), x), x, level, flat)
    return found


def _along(model: Model, rows: Array, home: Array, x: Array, level: Array, flat: Array) -> Array:
    ray = x - home

    def sizes(i: Array, share: Array) -> Array:
        points = model.box(rows[i]).clip(home[i] + share[:, None] * ray[i])
        size = np.nan_to_num(np.abs(model.values(rows[i], points) - level[i]), posinf=0.0)
        return size * (size > UNDERFLOW)

    all_, ones = np.arange(len(x)), np.ones(len(x))
    shares = [0.5 * ones, 0.05 * ones, np.minimum(0.7 / largest(ray), 0.005), 0 * ones]
    peak = np.max([sizes(all_, share) for share in shares], axis=0)
    # Several looks further out, since rounding may flicker between zero and its last digit.
    beyond = np.min([sizes(all_, share * ones) for share in (1.1, 1.3, 2.0)], axis=0)
    pending = flat & (peak > 0) & (beyond <= LEVEL * peak)
    found, share = np.zeros_like(flat), ones.copy()
    if not pending.any():
        return found
    # Skip the stretch on which every pending row is still zero, by bisecting the exponent.
    for exponent in 2.0 ** np.arange(11, -1, -1):
        i = np.flatnonzero(pending.any(axis=1))
        trial = share[i] * STEP**exponent
        share[i] = np.where((pending[i] & (sizes(i, trial) > 0)).any(axis=1), share[i], trial)
    for _ in range(200):
        i = np.flatnonzero(pending.any(axis=1) & ~found.any(axis=1))
        if not len(i):
            break
        share[i] *= STEP
        emerged = pending[i] & (sizes(i, share[i]) > 0)
        # One step further, since this one may by chance lie just beside an abrupt end.
        found[i] = emerged & (sizes(i, share[i] * STEP) < FAINT * peak[i])
        pending[i] &= ~emerged
    return found
