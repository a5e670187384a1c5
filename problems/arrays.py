"""The array type, and products whose bits do not depend on the size of the batch.

`X @ M.T` picks its kernel by the number of rows, so the last bits of one row change with its
neighbours, and Newton's method amplifies last bits. These products treat each row alone.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def apply(matrix: Array, rows: Array) -> Array:
    """`matrix` (m, n) times each of `rows` (B, n), as (B, m)."""
    return np.matvec(matrix, rows)


def dot(a: Array, b: Array) -> Array:
    """The scalar product of each row of `a` with the same row of `b`."""
    return np.vecdot(a, b)


def norm(rows: Array) -> Array:
    return np.sqrt(dot(rows, rows))


def max_per_run(rows: Array) -> Array:
    """The greatest entry of each row; NaN if there is one."""
    if rows.shape[1] < 24 < len(rows):  # NumPy reduces a short last axis slowly
        return np.maximum.reduce(np.ascontiguousarray(rows.T), axis=0)
    return np.maximum.reduce(rows, axis=1)


def max_abs_per_run(rows: Array) -> Array:
    """The largest magnitude in each row; NaN if there is one."""
    return max_per_run(np.abs(rows))


def any_true(mask: Array) -> bool:
    """`mask.any()`, in a fifth of the time for the small masks of a single run."""
    return bool(np.count_nonzero(mask))


def all_true(mask: Array) -> bool:
    """`mask.all()`, likewise."""
    return int(np.count_nonzero(mask)) == mask.size


def any_per_run(mask: Array) -> Array:
    """`mask.any(axis=1)`, which NumPy does slowly for short rows."""
    return max_per_run(mask)


def finite_per_run(rows: Array) -> Array:
    """Which rows hold only finite numbers."""
    return np.isfinite(max_abs_per_run(rows))


def padded(parts: list[Array]) -> Array:
    """One after another, with NaN to fill up any rows that are shorter than the rest."""
    if len({part.shape[1:] for part in parts}) > 1:
        width = max(part.shape[1] for part in parts)
        parts = [
            np.pad(p, ((0, 0), (0, width - p.shape[1])), constant_values=np.nan) for p in parts
        ]
    return np.concatenate(parts)
