"""Complex values of F: imaginary rounding is dropped, and anything more is outside the domain."""

from collections.abc import Callable

import numpy as np

from problems.arrays import Array
from problems.bounds import Box
from problems.calls import Errors

ROUNDING = 1e3 * float(np.finfo(float).eps)  # relative to the size of a row's terms
NUDGE = 1e-3


def real_values(
    values: Array, X: Array, call: Callable[[Array], Array], box: Box, errors: Errors
) -> Array:
    """The real part of F's `values` at X; NaN, and a ValueError in `errors`, where F is complex.

    At a solution F itself is rounding, so the size of a row's terms is taken from how much it
    changes when x does.
    """
    size = np.abs(values.real)
    for wave in (np.sin, np.cos):
        rows = np.flatnonzero((np.abs(values.imag) > ROUNDING * size).any(axis=1))
        if len(rows):
            step = NUDGE * box.unit(X[rows]) * wave(np.arange(1.0, X.shape[1] + 1) ** 2)
            change = np.abs(call(box.reflect(X[rows] + step)) - values[rows]) / NUDGE
            size[rows] += np.where(np.isfinite(change), change, 0.0)
    real = np.abs(values.imag) <= ROUNDING * size
    for row in np.flatnonzero((~real & np.isfinite(values)).any(axis=1)):
        i = int(np.argmax(~real[row] & np.isfinite(values[row])))
        errors[int(row)] = ValueError(f"F is complex: {values[row, i]:.6g} at index {i}")
    return np.where(real, values.real, np.nan)
