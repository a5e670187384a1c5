"""Calling the user's F and Jacobian on a batch, so that trouble in one run stays in that run.

X has a point for each run, shape (runs, n). The functions here take a dictionary `errors`. Where a
call raises, the run's values are NaN (its Jacobian is None), and the exception is left in `errors`
under the run's position in X, for the caller to judge. A result of the wrong shape raises
ShapeError at once, since it is wrong for every run.
"""

import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from problems.arrays import Array, filled
from problems.bounds import Box
from problems.errors import InputError, LabelError

Errors = dict[int, BaseException]
Values = Callable[[Array, Array, Errors], Array]  # (runs, X, errors) -> F at X
# One dense array (runs, n, n), or a list with a matrix, sparse matrix or `LowRank` for each run.
Jacobians = Array | list[Any]

# From F these mean "outside the domain". Any other exception is a bug in the model.
DOMAIN_ERRORS = (ValueError, ArithmeticError)

FLOATS = np.dtype(float)
DOUBLE = float(np.finfo(np.float64).eps)
SINGLE = float(np.finfo(np.float32).eps)

SPARSE_FROM = 200  # variables; below this, dense linear algebra is quicker whatever the zeros
DENSE_SHARE = 0.2  # a matrix with a larger share of nonzeros is treated as dense

IMAGINARY_ROUNDING = 1e3 * DOUBLE  # a smaller imaginary part, relative to a row's terms, is dropped
NUDGE = 1e-3  # the relative change of x that shows the size of a row's terms


class LowRank(NamedTuple):
    """The matrix S + U V, where all three are sparse and U has few columns."""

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
    """Call an F of one point for each run. Return (runs, n), complex if any value is."""
    n = X.shape[1]
    out = filled(X.shape, np.nan)
    for i, value in _each_point(function, X, errors):
        if not _is_plain(value, (n,)):
            value = _vector(value, n)
            out = out.astype(np.result_type(out, value), copy=False)
        out[i] = value
    return out


def values_by_batch(function: Callable[..., Any], X: Array, errors: Errors) -> Array:
    """Call a vectorised F. Return (runs, n), complex if any value is."""

    def convert(value: Any, count: int) -> Array:
        if _is_plain(value, (count, X.shape[1])):
            return value.copy()  # F may reuse its buffer
        out = np.array(_numbers(value, "F"), order="C")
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


def real_values(
    values: Array, X: Array, call: Callable[[Array], Array], box: Box, errors: Errors
) -> Array:
    """Return the real part of F's complex `values` at X, which `call` computes.

    An imaginary part beyond rounding means "outside the domain": NaN, and a ValueError in `errors`.
    At a solution F itself is rounding, so the size of a row's terms is taken from how much it
    changes when x does.
    """
    size = np.abs(values.real)
    for wave in (np.sin, np.cos):
        runs = np.flatnonzero((np.abs(values.imag) > IMAGINARY_ROUNDING * size).any(axis=1))
        if len(runs):
            step = NUDGE * box.unit(X[runs]) * wave(np.arange(1.0, X.shape[1] + 1) ** 2)
            change = np.abs(call(box.reflect(X[runs] + step)) - values[runs]) / NUDGE
            size[runs] += np.where(np.isfinite(change), change, 0.0)
    real = np.abs(values.imag) <= IMAGINARY_ROUNDING * size
    for run in np.flatnonzero((~real & np.isfinite(values)).any(axis=1)):
        i = int(np.argmax(~real[run] & np.isfinite(values[run])))
        errors[int(run)] = ValueError(f"F is complex: {values[run, i]:.6g} at index {i}")
    return np.where(real, values.real, np.nan)


def jacobians_by_point(function: Callable[..., Any], X: Array, errors: Errors) -> Jacobians:
    """Call a Jacobian of one point for each run. It may be dense or sparse."""
    matrices: list[Any] = [None] * len(X)
    for i, value in _each_point(function, X, errors):
        matrices[i] = _matrix(value, X.shape[1])
    return matrices


def jacobians_by_batch(function: Callable[..., Any], X: Array, errors: Errors) -> Jacobians:
    """Call a vectorised Jacobian, which returns (runs, n, n) or a list of matrices."""
    n = X.shape[1]

    def convert(value: Any, count: int) -> Jacobians:
        if _is_plain(value, (count, n, n)):
            return value
        if isinstance(value, list | tuple) and len(value) == count:
            return [_matrix(matrix, n) for matrix in value]
        out = _real(_numbers(value, "jacobian"))
        if out.shape != (count, n, n):
            raise ShapeError(f"jacobian must return shape {(count, n, n)}, not {out.shape}")
        return out

    parts = _isolate(function, X, errors, convert, lambda: [None])
    return parts[0] if len(parts) == 1 else [matrix for part in parts for matrix in part]


def takes_batches(jacobian: Callable[..., Any], X: Array) -> bool:
    """Whether the Jacobian of a vectorised F is vectorised too. X is a batch of one point."""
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
    """Yield the position and result of each call that returns.

    Use each result before asking for the next, since the function may reuse its buffer.
    """
    X = X.copy()  # the function may change its argument
    for i in range(len(X)):
        try:
            value = function(X[i])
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
    """Call the function on X, and where it raises on each half, until every error has one run.

    Return the results of the parts in order: `convert(value, runs)`, or `failed()` for such a run.
    """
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


def _is_plain(value: Any, shape: tuple[int, ...]) -> bool:
    """Whether this is an ordinary array of floats with this shape, which needs no conversion."""
    return type(value) is np.ndarray and value.shape == shape and value.dtype is FLOATS


def _numbers(value: Any, source: str) -> Array:
    """Return an array of floats or complex numbers. Masked entries become NaN."""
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
    """Drop imaginary rounding from Jacobians, and make entries that are truly complex NaN."""
    if matrices.dtype.kind != "c":
        return matrices
    size = np.abs(np.atleast_1d(matrices.real)).max(axis=-1, keepdims=True)
    return np.where(np.abs(matrices.imag) <= 1e-12 * size, matrices.real, np.nan)


def _vector(value: Any, n: int) -> Array:
    """Return F's value as n numbers. It may be a list of arrays of different lengths."""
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
    if _is_plain(value, (n, n)):
        return value.copy("K")  # the function may reuse its buffer
    if isinstance(value, LowRank):  # from a trace, as in a calibration
        return value
    matrix = value.copy() if is_sparse(value) else np.array(_real(_numbers(value, "jacobian")))
    if n == 1 and np.prod(matrix.shape) == 1:
        return matrix.reshape((1, 1))
    if matrix.shape != (n, n):
        raise ShapeError(f"jacobian must return shape {(n, n)}, not {matrix.shape}")
    return matrix
