"""NumPy's array functions on traced arrays. Importing this module registers them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from problems.calls import is_sparse
from problems.derivatives.tracing.array import (
    FUNCTIONS,
    Traced,
    elementwise,
    holds_traced,
    numbers_of,
    wrap,
)
from problems.derivatives.tracing.tape import Tape

# These only move entries about, so they work on the tape's numbers. Where they fill in zeros, those
# are the number of the constant 0.
_MOVE_ONE = (
    "reshape ravel transpose squeeze expand_dims roll flip tile repeat take delete copy diag"
)
_MOVE_ONE += " diagonal tril triu broadcast_to swapaxes moveaxis atleast_1d atleast_2d split"
_MOVE_ONE += " array_split fliplr flipud"
_MOVE_MANY = "concatenate stack hstack vstack column_stack"


def _move_one(function: Callable[..., Any], tape: Tape, a: Any, *rest: Any, **keywords: Any) -> Any:
    moved = function(numbers_of(tape, a), *rest, **keywords)
    return [wrap(tape, part) for part in moved] if isinstance(moved, list) else wrap(tape, moved)


def _move_many(function: Callable[..., Any], tape: Tape, parts: Any, *rest: Any, **k: Any) -> Any:
    return wrap(tape, function([numbers_of(tape, part) for part in parts], *rest, **k))


def _lift(tape: Tape, value: Any) -> Any:
    return wrap(tape, numbers_of(tape, value))


def _pad(
    tape: Tape, a: Any, pad_width: Any, mode: str = "constant", constant_values: Any = 0
) -> Any:
    if mode in ("edge", "wrap", "reflect", "symmetric"):
        return wrap(tape, np.pad(a.numbers, pad_width, mode))  # type: ignore[call-overload]
    if mode != "constant":
        raise tape.refuse(f"F pads with mode {mode!r}")
    return wrap(
        tape, np.pad(a.numbers, pad_width, constant_values=numbers_of(tape, constant_values))
    )


def _full_like(tape: Tape, a: Any, fill_value: Any, dtype: Any = None, shape: Any = None) -> Any:
    return wrap(tape, np.full(a.shape if shape is None else shape, numbers_of(tape, fill_value)))


def _reduce(name: str, tape: Tape, a: Any, axis: Any = None, keepdims: bool = False) -> Any:
    """A sum as a product with ones, and the rest by halves, so that a long axis is few steps."""
    numbers = numbers_of(tape, a)
    axes = tuple(range(numbers.ndim)) if axis is None else tuple(np.atleast_1d(axis))
    numbers = np.moveaxis(numbers, axes, range(len(axes)))
    rest = numbers.shape[len(axes) :]
    numbers = numbers.reshape(int(np.prod(numbers.shape[: len(axes)])), *rest)
    if not len(numbers):
        numbers = tape.constants(np.full((1, *rest), {"add": 0.0, "multiply": 1.0}[name]))
    if name == "add" and len(numbers) > 2:
        ones = np.ones((1, len(numbers)))
        numbers = tape.product(ones, numbers.reshape(len(numbers), -1)).reshape(1, *rest)
    while (half := len(numbers) // 2) > 0:
        pairs = elementwise(tape, name, wrap(tape, numbers[:half]), wrap(tape, numbers[-half:]))
        numbers = np.concatenate([pairs.numbers, numbers[half:-half]])
    return wrap(tape, np.expand_dims(numbers[0], axes) if keepdims else numbers[0])


def _mean(tape: Tape, a: Any, axis: Any = None, keepdims: bool = False) -> Any:
    total = _reduce("add", tape, a, axis, keepdims)
    return total * (total.size / a.size)


def _cumsum(tape: Tape, a: Any, axis: int | None = None) -> Any:
    sums = np.moveaxis(a.ravel() if axis is None else a, axis or 0, 0).copy()
    for i in range(1, len(sums)):
        sums[i] = sums[i - 1] + sums[i]
    return np.moveaxis(sums, 0, axis or 0)


def _diff(tape: Tape, a: Any, n: int = 1, axis: int = -1, **ends: Any) -> Any:
    a = np.moveaxis(a, axis, 0)
    edge = {side: np.broadcast_to(end, (1, *a.shape[1:])) for side, end in ends.items()}
    a = np.concatenate([edge.get("prepend", a[:0]), a, edge.get("append", a[:0])])
    for _ in range(n):
        a = a[1:] - a[:-1]
    return np.moveaxis(a, 0, axis)


def _clip(tape: Tape, a: Any, a_min: Any = None, a_max: Any = None, **named: Any) -> Any:
    for name, bound in [("maximum", named.get("min", a_min)), ("minimum", named.get("max", a_max))]:
        a = a if bound is None else elementwise(tape, name, a, bound)
    return a


def _matmul(tape: Tape, a: Any, b: Any) -> Any:
    a, b = (
        v if is_sparse(v) else _lift(tape, v) if holds_traced(v) else np.asarray(v) for v in (a, b)
    )
    if not isinstance(a, Traced) and a.ndim == 2 and b.ndim <= 2:
        return _linear(tape, a, b)
    if not isinstance(b, Traced) and b.ndim == 2 and a.ndim <= 2:
        return _linear(tape, b.T, a.T).T
    if b.ndim == 1:
        return (a * b).sum(axis=-1)
    if a.ndim == 1:
        return (a[:, None] * b).sum(axis=-2)
    return (a[..., None] * b[..., None, :, :]).sum(axis=-2)


def _linear(tape: Tape, matrix: Any, x: Traced) -> Traced:
    """A constant matrix times x. It is copied, since F may change it later."""
    if matrix.dtype.kind == "c":
        raise tape.refuse("F computes with complex numbers")
    if matrix.shape[1] != len(x.numbers):
        raise ValueError(f"a product of shapes {matrix.shape} and {x.shape}")
    kept = matrix.tocsr().astype(float) if is_sparse(matrix) else np.array(matrix, float, order="C")
    product = tape.product(kept, x.numbers if x.ndim == 2 else x.numbers[:, None])
    return wrap(tape, product.reshape(matrix.shape[0], *x.shape[1:]))


def _dot(tape: Tape, a: Any, b: Any) -> Any:
    return a * b if 0 in (np.ndim(a), np.ndim(b)) else _matmul(tape, a, b)


def _einsum(tape: Tape, subscripts: str, *operands: Any, optimize: Any = None) -> Any:
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    letters = sorted(set(inputs) - {","})
    output = output if arrow else "".join(c for c in letters if inputs.count(c) == 1)
    order = [*output, *(c for c in letters if c not in output)]
    product: Any = 1.0
    for term, operand in zip(inputs.split(","), operands, strict=True):
        present = "".join(c for c in order if c in term)
        numbers = np.einsum(f"{term}->{present}", numbers_of(tape, operand))
        product = product * wrap(
            tape, numbers[tuple(slice(None) if c in term else None for c in order)]
        )
    return product.sum(axis=tuple(range(len(output), len(order))))


FUNCTIONS |= {name: partial(_move_one, getattr(np, name)) for name in _MOVE_ONE.split()}
FUNCTIONS |= {name: partial(_move_many, getattr(np, name)) for name in _MOVE_MANY.split()}
FUNCTIONS |= {
    "shape": lambda tape, a: a.shape,
    "ndim": lambda tape, a: a.ndim,
    "size": lambda tape, a, axis=None: np.size(a.numbers, axis),
    "astype": lambda tape, a, dtype, copy=True: a.copy() if np.dtype(dtype) == float else int(a),
    "any": lambda tape, a, axis=None: _reduce("maximum", tape, a != 0, axis),
    "all": lambda tape, a, axis=None: _reduce("minimum", tape, a != 0, axis),
    "isfinite": lambda tape, a: abs(a) < np.inf,
    "isnan": lambda tape, a: np.logical_not(abs(a) <= np.inf),
    "item": lambda tape, a: a.reshape(()),
    "tolist": lambda tape, a: list(a) if a.ndim else a,
    "append": lambda tape, a, b, axis=None: _move_many(np.concatenate, tape, [a, b], axis),
    "pad": _pad,
    "full_like": _full_like,
    "zeros_like": lambda tape, a, *rest, **k: _full_like(tape, a, 0.0, *rest, **k),
    "empty_like": lambda tape, a, *rest, **k: _full_like(tape, a, 0.0, *rest, **k),
    "ones_like": lambda tape, a, *rest, **k: _full_like(tape, a, 1.0, *rest, **k),
    "sum": partial(_reduce, "add"),
    "prod": partial(_reduce, "multiply"),
    "max": partial(_reduce, "maximum"),
    "min": partial(_reduce, "minimum"),
    "mean": _mean,
    "cumsum": _cumsum,
    "diff": _diff,
    "clip": _clip,
    "where": lambda tape, condition, a, b: elementwise(tape, "where", condition, a, b),
    "norm": lambda tape, a, *, axis=None, keepdims=False: (a * a).sum(axis, keepdims) ** 0.5,
    "outer": lambda tape, a, b: np.ravel(a)[:, None] * np.ravel(b),
    "matmul": _matmul,
    "matvec": lambda tape, a, b: (_lift(tape, a) * b[..., None, :]).sum(axis=-1),
    "vecdot": lambda tape, a, b: (a * b).sum(axis=-1),
    "dot": _dot,
    "einsum": _einsum,
}
