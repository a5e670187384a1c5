"""Operations on batches: arrays of shape (B, n), with one entry along the first axis for each run.

`X @ M.T` picks its kernel by the size of the batch, so the last bits of one run would change with
its neighbours, and Newton's method amplifies last bits. The products here treat each run alone. The
reductions are those of NumPy, in the form that is fastest for the small n of most problems.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def apply(matrix: Array, batch: Array) -> Array:
    """Return `matrix` (m, n) times each vector of `batch` (B, n), as (B, m)."""
    return np.matvec(matrix, batch)


def dot(a: Array, b: Array) -> Array:
    """Return the scalar product of a and b for each run."""
    return np.vecdot(a, b)


def norm(batch: Array) -> Array:
    return np.sqrt(dot(batch, batch))


def max_per_run(batch: Array) -> Array:
    """Return each run's greatest entry; NaN if it has one."""
    if batch.shape[1] < 24 < len(batch):  # NumPy reduces a short last axis slowly
        return np.maximum.reduce(np.ascontiguousarray(batch.T), axis=0)
    return np.maximum.reduce(batch, axis=1)


def max_abs_per_run(batch: Array) -> Array:
    """Return each run's largest magnitude; NaN if it has one."""
    return max_per_run(np.abs(batch))


def any_true(mask: Array) -> bool:
    """`mask.any()`, in a fifth of the time for the small masks of a single run."""
    return bool(np.count_nonzero(mask))


def all_true(mask: Array) -> bool:
    """`mask.all()`, likewise."""
    return int(np.count_nonzero(mask)) == mask.size


def any_per_run(mask: Array) -> Array:
    """`mask.any(axis=1)`, which NumPy does slowly for small n."""
    return max_per_run(mask)


def finite_per_run(batch: Array) -> Array:
    """Return which runs hold only finite numbers."""
    return np.isfinite(max_abs_per_run(batch))


def padded(parts: list[Array]) -> Array:
    """Concatenate batches, filling up with NaN those that have fewer variables than the rest."""
    if len({part.shape[1:] for part in parts}) > 1:
        width = max(part.shape[1] for part in parts)
        parts = [
            np.pad(p, ((0, 0), (0, width - p.shape[1])), constant_values=np.nan) for p in parts
        ]
    return np.concatenate(parts)
