"""Calling a user's F and Jacobian on a batch, so that trouble in one row stays in that row.

Every function here takes a dictionary `errors`. A row whose call raised is filled with NaN, and
its exception is left in `errors` under the row's position, for the caller to judge.
"""

import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from problems.arrays import Array
from problems.bounds import Box
from problems.errors import InputError, LabelError

Errors = dict[int, BaseException]
Values = Callable[[Array, Array, Errors], Array]  # F at the points X, which serve these rows
# Dense, (B, n, n), or one SciPy sparse array or `LowRank` per row.
Jacobians = Array | list[Any]

# From F these mean "outside the domain". Any other exception is a bug in the model.
DOMAIN_ERRORS = (ValueError, ArithmeticError)

DOUBLE = float(np.finfo(np.float64).eps)
SINGLE = float(np.finfo(np.float32).eps)

SPARSE_FROM = 200  # variables; below this, dense linear algebra is quicker whatever the zeros


class LowRank(NamedTuple):
    """The matrix S + U V, of three sparse ones. U has few columns."""

    S: Any
    U: Any
    V: Any


def multiplied_out(matrix: Any) -> Any:
    """Return a `LowRank` as one sparse matrix, and any other matrix as it is."""
    return matrix.S + matrix.U @ matrix.V if isinstance(matrix, LowRank) else matrix


class ShapeError(InputError):
    """F or its Jacobian returned something of the wrong shape."""


def is_sparse(matrix: Any) -> bool:
    """Whether this is a SciPy sparse matrix, without the cost of importing SciPy."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(matrix))


def values_by_point(function: Callable[..., Any], X: Array, errors: Errors) -> Array:
    """A one-point F at each row of X; complex if any of its values is."""
    n = X.shape[1]
    out = np.full(X.shape, np.nan)
    for i, value in _each_point(function, X, errors):
        if type(value) is not np.ndarray or value.shape != (n,) or value.dtype != float:
            value = _vector(value, n)
            out = out.astype(np.result_type(out, value), copy=False)
        out[i] = value
    return out


def values_by_batch(function: Callable[..., Any], X: Array, errors: Errors) -> Array:
    """A vectorised F at each row of X; complex if any of its values is."""

    def convert(value: Any, count: int) -> Array:
        out = np.array(_numbers(value, "F"), order="C")  # a copy, since F may reuse its buffer
        if out.shape == (count,) and X.shape[1] == 1:
            return out[:, None]
        if out.shape != (count, X.shape[1]):
            if out.ndim == 2 and len(out) == count:
                raise _not_square(out.shape[1], X.shape[1])
            raise ShapeError(
                f"with vectorized=True, F must return shape {(count, X.shape[1])} for an "
                f"argument of that shape, but it returned {out.shape}"
            )
        return out

    parts = _isolate(function, X, errors, convert, lambda: np.full((1, X.shape[1]), np.nan))
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def jacobians_by_point(function: Callable[..., Any], X: Array, errors: Errors) -> Jacobians:
    """A one-point Jacobian, dense or sparse, at each row of X."""
    matrices: list[Any] = [None] * len(X)
    for i, value in _each_point(function, X, errors):
        matrices[i] = _matrix(value, X.shape[1])
    return matrices


def jacobians_by_batch(function: Callable[..., Any], X: Array, errors: Errors) -> Jacobians:
    """A vectorised Jacobian, (B, n, n) or a list of matrices, at each row of X."""
    n = X.shape[1]

    def convert(value: Any, count: int) -> Jacobians:
        if isinstance(value, list | tuple) and len(value) == count:
            return [_matrix(matrix, n) for matrix in value]
        out = _real(_numbers(value, "jacobian"))
        if out.shape != (count, n, n):
            raise ShapeError(f"jacobian must return shape {(count, n, n)}, not {out.shape}")
        return out

    parts = _isolate(function, X, errors, convert, lambda: [None])
    return parts[0] if len(parts) == 1 else [matrix for part in parts for matrix in part]


def takes_batches(jacobian: Callable[..., Any], X: Array) -> bool:
    """Whether the Jacobian of a vectorised F is vectorised too, as the batch of one X shows."""
    try:
        value = jacobian(X.copy())
        return not is_sparse(value) and (is_sparse(value[0]) or np.ndim(value[0]) == 2)
    except Exception:  # X may be outside the domain, so ask the other way too
        errors: Errors = {}
        try:
            jacobians_by_point(jacobian, X, errors)
        except ShapeError:
            return True
        return bool(errors)


def _each_point(
    function: Callable[..., Any], X: Array, errors: Errors
) -> Iterator[tuple[int, Any]]:
    """The position and result of each call that returns, one at a time: it may reuse a buffer."""
    for i, x in enumerate(X.copy()):  # a copy, since the function may change its argument
        try:
            value = function(x)
        except (ShapeError, LabelError):
            raise
        except (Exception, SystemExit) as error:
            errors[i] = error
        else:
            yield i, value


def _isolate(
    function: Callable[..., Any],
    X: Array,
    errors: Errors,
    convert: Callable[[Any, int], Any],
    failed: Callable[[], Any],
    first: int = 0,
) -> list[Any]:
    """The results of `function` on consecutive parts of X, halved until each error is one row."""
    try:
        value = function(X.copy())
    except LabelError:
        raise
    except (Exception, SystemExit) as error:
        if len(X) == 1:
            errors[first] = error
            return [failed()]
    else:
        return [convert(value, len(X))]
    half = len(X) // 2
    left = _isolate(function, X[:half], errors, convert, failed, first)
    return left + _isolate(function, X[half:], errors, convert, failed, first + half)


def _numbers(value: Any, source: str) -> Array:
    if type(value) is np.ndarray and value.dtype == float:
        return value
    if value is None:
        raise ShapeError(f"{source} returned None: is its return statement missing?")
    try:
        masked = isinstance(value, np.ndarray) and hasattr(value, "mask")
        array = np.asarray(value.astype(float).filled(np.nan) if masked else value)
        return array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    except (TypeError, ValueError) as error:
        raise ShapeError(f"{source} must return real numbers: {error}") from None


def _real(matrices: Array) -> Array:
    """Jacobians without imaginary rounding, and with NaN for entries that are complex."""
    if matrices.dtype.kind != "c":
        return matrices
    size = np.abs(np.atleast_1d(matrices.real)).max(axis=-1, keepdims=True)
    return np.where(np.abs(matrices.imag) <= 1e-12 * size, matrices.real, np.nan)


def _vector(value: Any, n: int) -> Array:
    try:
        vector = _numbers(value, "F").ravel()
    except ShapeError:
        if not isinstance(value, list | tuple):
            raise
        vector = np.concatenate([_numbers(part, "F").ravel() for part in value])
    if len(vector) != n:
        raise _not_square(len(vector), n)
    return vector


def _not_square(count: int, n: int) -> ShapeError:
    return ShapeError(f"F must return one value per variable: {count} values, {n} variables")


def _matrix(value: Any, n: int) -> Any:
    matrix = value.copy() if is_sparse(value) else np.array(_real(_numbers(value, "jacobian")))
    if n == 1 and np.prod(matrix.shape) == 1:
        return matrix.reshape((1, 1))
    if matrix.shape != (n, n):
        raise ShapeError(f"jacobian must return shape {(n, n)}, not {matrix.shape}")
    return matrix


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
