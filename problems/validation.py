"""Checks of the arguments of a problem, with messages that name the variable at fault."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from problems.arrays import Array, all_true, any_true
from problems.errors import InputError, InputTypeError
from problems.errors import nearest as nearest  # released pickles name it here


def numbers(value: Any, argument: str) -> Array:
    """Return a copy of `value` as floats. `argument` is what messages call it."""
    try:
        if type(value) is np.ndarray and value.dtype == float:
            return value.copy()
        if value is None or np.iscomplexobj(value):
            raise TypeError(f"got {'None' if value is None else 'complex values'}")
        return np.array(value, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        kind = InputTypeError if isinstance(error, TypeError) else InputError
        raise kind(f"{argument} must be an array of real numbers: {error}") from None


def as_points(value: Any, argument: str) -> Array:
    """Return one point, or several, as an array of shape (points, n)."""
    points = numbers(value, argument)
    if points.ndim < 2:
        return points.reshape(1, -1)
    if points.ndim > 2:
        raise InputError(
            f"{argument} must be one point, or several as rows; its shape is {points.shape}"
        )
    return points


def checked_starts(value: Any, names: Sequence[str], argument: str) -> Array:
    """Return finite starts of shape (starts, n), with a value for each of `names`."""
    starts = as_points(value, argument)
    if starts.shape[1] != len(names):
        raise InputError(f"{argument} has {starts.shape[1]} values, for {len(names)} variables")
    if not all_true(np.isfinite(starts)):
        row, i = np.argwhere(~np.isfinite(starts))[0]
        where = f" in row {row}" if len(starts) > 1 else ""
        raise InputError(
            f"{argument} must be finite, but is {starts[row, i]}{where} at index {i} ({names[i]})"
        )
    return starts


def listed_names(names: Iterable[Any]) -> tuple[Any, ...]:
    """Return the names as labels: they keep their type, so that data can be matched to them."""
    if isinstance(names, str):
        raise InputTypeError("names must be a list of strings, one per variable, not one string")
    return tuple(name if isinstance(name, Hashable) else str(name) for name in names)


def checked_names(names: Iterable[str] | None, n: int) -> tuple[str, ...]:
    """Return n different names as text: by default x[0], x[1], and so on."""
    if names is None:
        return _numbered(n)
    result = tuple(map(str, names))
    if len(result) != n:
        raise InputError(f"names has {len(result)} entries, for {n} variables")
    if len(set(result)) < n:
        raise InputError(f"names must differ, but {Counter(result).most_common(1)[0][0]!r} repeats")
    return result


@lru_cache(maxsize=4)
def _numbered(n: int) -> tuple[str, ...]:
    return tuple(f"x[{i}]" for i in range(n))


def checked_bounds(lower: Any, upper: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """Return bounds of shape (n,) that admit a finite point. None stands for no bound."""
    low, high = _bound(lower, "lower", -np.inf, names), _bound(upper, "upper", np.inf, names)
    if any_true(low > high):
        i = int(np.argmax(low > high))
        raise InputError(f"lower exceeds upper at index {i} ({names[i]}): {low[i]:g} > {high[i]:g}")
    return low, high


def checked_sparsity(pattern: Any, n: int) -> Any:
    """Return the places of a matrix's stored entries, as a COO array."""
    from scipy.sparse import coo_array, issparse

    matrix = coo_array(pattern if issparse(pattern) else numbers(pattern, "sparsity"))
    if matrix.shape != (n, n):
        raise InputError(f"sparsity must have shape {(n, n)}, not {matrix.shape}")
    return matrix.astype(bool).tocsr().tocoo()


def _bound(value: Any, argument: str, absent: float, names: Sequence[str]) -> Array:
    """`absent` is the infinity that means "no bound" on this side."""
    if type(value) in (int, float) and not math.isnan(value) and value != -absent:
        return np.full(len(names), value, dtype=float)
    if isinstance(value, list | tuple):
        value = [absent if entry is None else entry for entry in value]
    bound = numbers(absent if value is None else value, argument)
    if bound.ndim == 0:
        bound = np.full(len(names), bound)
    if bound.ndim > 1:
        raise InputError(
            f"{argument} must be a number or a vector; its shape is {bound.shape}. The rows of x0 "
            "are separate starts: for a matrix of variables, use a Block with two axes"
        )
    if len(bound) != len(names):
        raise InputError(f"{argument} has {len(bound)} values, for {len(names)} variables")
    bad = np.isnan(bound) | (bound == -absent)
    if any_true(bad):
        i = int(np.argmax(bad))
        raise InputError(
            f"{argument} is {bound[i]} at index {i} ({names[i]}), which admits no finite point"
        )
    return bound
