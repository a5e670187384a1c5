"""Operations on batches: arrays of shape (B, n), with one entry along the first axis for each run.

`X @ M.T` picks its kernel by the size of the batch, so the last bits of one run would change with
its neighbours, and Newton's method amplifies last bits. The products here treat each run alone. The
reductions are those of NumPy, in the form that is fastest for the small n of most problems.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# NumPy converts a Python number at every use, which takes half as long as a small operation.
ZERO, HALF, ONE, INFINITY = (np.array(number) for number in (0.0, 0.5, 1.0, np.inf))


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
    if len(batch) == 1:  # half the time of a reduction
        return batch.take(batch.argmax(1))
    if batch.shape[1] < 24 < len(batch):  # NumPy reduces a short last axis slowly
        return np.maximum.reduce(np.ascontiguousarray(batch.T), axis=0)
    return np.maximum.reduce(batch, axis=1)


def max_abs_per_run(batch: Array) -> Array:
    """Return each run's largest magnitude; NaN if it has one."""
    return max_per_run(np.abs(batch))


def any_true(mask: Array | bool) -> bool:
    """`mask.any()`, in a fifth of the time for the small masks of a single run."""
    return 1 in np.asarray(mask, bool).tobytes()


def all_true(mask: Array) -> bool:
    """`mask.all()`, likewise."""
    return 0 not in np.asarray(mask, bool).tobytes()


def any_per_run(mask: Array) -> Array:
    """`mask.any(axis=1)`, which NumPy does slowly for small n."""
    return max_per_run(mask)


def finite_per_run(batch: Array) -> Array:
    """Return which runs hold only finite numbers."""
    return np.isfinite(max_abs_per_run(batch))


def filled(shape: int | tuple[int, ...], value: float) -> Array:
    """`np.full` for a bool, an int or a float, in a third of the time for a small array."""
    array = np.empty(shape, type(value))
    array.fill(value)
    return array


def joined(parts: Sequence[Array]) -> Array:
    """Concatenate batches, with no copy if there is only one."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def padded(parts: list[Array]) -> Array:
    """Concatenate batches, filling up with NaN those that have fewer variables than the rest."""
    if len({part.shape[1:] for part in parts}) > 1:
        width = max(part.shape[1] for part in parts)
        parts = [
            np.pad(p, ((0, 0), (0, width - p.shape[1])), constant_values=np.nan) for p in parts
        ]
    return np.concatenate(parts)
