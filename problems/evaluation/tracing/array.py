"""A stand-in for a NumPy array that records what is done with it, and NumPy's functions on it.

NumPy hands every operator and function that meets a stand-in to `__array_ufunc__` or
`__array_function__`. An elementwise function becomes a step of the tape. Any other is looked up in
FUNCTIONS, where it is written in terms of elementwise steps, products and indexing.

A stand-in refuses whatever would need its value, such as `float(x[0])` or `if x[0] > 0`, so that
such code fails to trace rather than tracing to something wrong. If F keeps one, in a log or a
buffer, it acts as its value at the model's start once the trace has ended.

The tape holds only floats. A stand-in also has a `dtype`, BOOL, INT or FLOAT, because NumPy's
arithmetic depends on it: the sum of two masks is their union, and an array of integers truncates.
"""

import sys
import weakref
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from types import FrameType
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from problems.arrays import Array
from problems.calls import is_sparse
from problems.evaluation.tracing.elementwise import ALIASES, BITWISE, ELEMENTWISE, PREDICATES
from problems.evaluation.tracing.program import Program
from problems.evaluation.tracing.tape import SHARED_UPDATE, Tape
from problems.labels.tables import is_pandas

BOOL, INT, FLOAT = np.dtype(bool), np.dtype(int), np.dtype(float)

# Methods and functions that only move entries about, so that NumPy can apply them to the nodes.
# Where they fill in zeros, those are the node of the constant 0.
_MOVING_METHODS = [
    "reshape",
    "ravel",
    "flatten",
    "transpose",
    "squeeze",
    "copy",
    "repeat",
    "take",
    "swapaxes",
    "diagonal",
]
_MOVING = """reshape ravel transpose squeeze expand_dims roll flip tile repeat take delete copy diag
diagonal tril triu broadcast_to swapaxes moveaxis atleast_1d atleast_2d split array_split fliplr
flipud"""
_JOINING = "concatenate stack hstack vstack column_stack"


class Traced(NDArrayOperatorsMixin):
    """One traced scalar, and the base of `TracedArray`.

    A scalar has no `__len__` or `__getitem__`, or NumPy would take it for a sequence.
    """

    __pandas_priority__ = 5000  # above a DataFrame's, so that pandas leaves its operators to us

    def __init__(self, tape: Tape, nodes: Array, dtype: np.dtype) -> None:
        self.tape, self.nodes, self.dtype = tape, nodes, dtype
        self.ndim, self.size = nodes.ndim, nodes.size
        self.replaces: Callable[[], Array | None] = lambda: None  # see `_updated`

    @property
    def shape(self) -> tuple[int, ...]:
        return self.nodes.shape

    def _like(self, nodes: Any) -> Any:
        return wrap(self.tape, nodes, self.dtype)

    @cached_property
    def _final_value(self) -> Any:
        """What this stands for once the trace has ended."""
        assert self.tape.ended_at is not None
        if (original := self.replaces()) is not None:
            return original
        values = Program(self.tape, self.nodes)(self.tape.ended_at[None])
        return values.reshape(self.shape).astype(self.dtype)[()]

    def _plain_value(self, refusal: str) -> Any:
        """Return the value as numbers, or refuse with this reason if it depends on x.

        A value that depends on parameters alone is given out, and noted among the tape's guards.
        """
        tape = self.tape
        if tape.ended_at is not None:
            return self._final_value
        if tape.is_constant(self.nodes):
            return tape.value[self.nodes]
        inputs = [step.first for step in tape.needed_steps(self.nodes) if step.name == "input"]
        if tape.known is None or not np.isin(inputs, tape.known[0]).all():
            raise tape.refuse(refusal)
        values = Program(tape, self.nodes)(tape.known[1][None])[0]
        tape.guards |= dict(zip(self.nodes.ravel().tolist(), values.tolist(), strict=True))
        return values.reshape(self.shape)[()]

    def __bool__(self) -> bool:
        truth: Any = self if self.tape.ended_at is not None else self != 0
        return bool(truth._plain_value("F branches on the value of x"))

    def __float__(self) -> float:
        return float(self._plain_value("F needs x as plain numbers"))

    def __int__(self) -> int:
        return int(float(self))

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if spec else repr(self)

    def __deepcopy__(self, _: Any) -> "Traced":
        return self._like(self.nodes.copy())

    def __copy__(self) -> "Traced":
        return self.__deepcopy__(None)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and self.tape.ended_at is not None:
            return getattr(self._final_value, name)
        if name in _MOVING_METHODS:
            return partial(_move, getattr(np.ndarray, name), self.tape, self)
        if name in FUNCTIONS:
            return partial(FUNCTIONS[name], self.tape, self)
        if name in ELEMENTWISE:  # what NumPy calls on the entries of an object array
            return partial(elementwise, self.tape, name, self)
        raise AttributeError(f"a traced array has no {name!r}")

    @property
    def T(self) -> "Traced":
        return self._like(self.nodes.T)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        if self.tape.ended_at is not None:
            keywords = {key: as_numbers(value) for key, value in keywords.items()}
            if np.isscalar(keywords.get("out", [None])[0]):  # `total += 1` makes a new scalar
                del keywords["out"]
            return getattr(ufunc, method)(*as_numbers(inputs), **keywords)
        name = ufunc.__name__
        (out,) = keywords.pop("out", (None,))
        where = keywords.pop("where", None) if out is not None else None
        if method == "outer":
            first = _lift(self.tape, inputs[0])
            inputs = first.reshape(first.shape + (1,) * np.ndim(inputs[1])), inputs[1]
        if method not in ("__call__", "outer") or keywords:
            raise self.tape.refuse(f"F uses {name} in a way that cannot be traced")
        if name in FUNCTIONS:
            result = FUNCTIONS[name](self.tape, *inputs)
        elif name == "multiply" and is_sparse(inputs[0]):  # for a csr_matrix, * is @
            result = FUNCTIONS["matmul"](self.tape, *inputs)
        else:
            result = elementwise(self.tape, name, *inputs)
        if where is not None:
            result = elementwise(self.tape, "where", where, result, out)
        if out is not None:
            return _updated(self.tape, out, result)
        for table in filter(is_pandas, inputs):
            if name in ELEMENTWISE and table.shape == result.shape:  # keep its labels
                return type(table)(np.array(result), *table.axes)
        return result

    def __array_function__(self, function: Any, _: Any, arguments: Any, keywords: Any) -> Any:
        if self.tape.ended_at is not None:
            keywords = {key: as_numbers(value) for key, value in keywords.items()}
            return function(*as_numbers(arguments), **keywords)
        if function.__name__ not in FUNCTIONS:
            raise self.tape.refuse(f"F calls {function.__name__}, which cannot be traced")
        return FUNCTIONS[function.__name__](self.tape, *arguments, **keywords)


class TracedArray(Traced):
    """Indexing and assignment act on the nodes, so views share entries as NumPy's do."""

    def __len__(self) -> int:
        return len(self.nodes)

    def __iter__(self) -> Iterator[Traced]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        if self.tape.ended_at is not None:
            return self._final_value[key]
        return self._like(self.nodes[self._checked_index(key)])

    def __setitem__(self, key: Any, value: Any) -> None:
        if self.tape.ended_at is not None:
            self._final_value[key] = value
        else:
            self.nodes[self._checked_index(key)] = cast(self.tape, value, self.dtype).nodes

    def _checked_index(self, key: Any) -> Any:
        if holds_traced(key):
            raise self.tape.refuse("F picks entries by the value of x")
        return key

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        """Return an array of traced scalars, on which NumPy works entry by entry."""
        if self.tape.ended_at is not None:
            return np.array(self._final_value, dtype, copy=copy)
        if self.tape.known is not None and self.tape.is_constant(self.nodes):
            entries = np.array(self.tape.value[self.nodes], dtype or self.dtype)
        elif _asked_by_sparse_matrix():
            return np.empty((), dtype=object)
        else:
            entries = np.empty(self.shape, dtype=object)
            for index in np.ndindex(self.shape):
                entries[index] = self[index]
        # A caller who asks for no copy expects a store to reach this array, and it would not.
        entries.flags.writeable = bool(copy)
        return entries


def _updated(tape: Tape, out: Any, result: Traced) -> Any:
    """Return the value of `out += ...`, or of a call with `out=`, whose result is given.

    A plain array cannot hold stand-ins. But Python assigns whatever `+=` returns to the name on
    its left, and that does as well if the array has no other name and no view. We know so if its
    memory is freed by this very statement. If not, the trace fails when it ends, and a stand-in
    that took the array's place acts as that array from then on.
    """
    if isinstance(out, TracedArray) or (isinstance(out, np.ndarray) and out.dtype == object):
        out[...] = result
        return out
    if isinstance(out, Traced):  # a scalar is never changed in place
        return result
    new = cast(tape, np.broadcast_to(result, out.shape).copy(), out.dtype)
    if not isinstance(new, Traced) or not isinstance(out.base, np.ndarray | None):
        raise tape.refuse(SHARED_UPDATE)
    new.replaces = weakref.ref(out)
    statement, stale = _statement(sys._getframe(2)), tape.stale_arrays

    def freed(_: Any) -> None:
        if _statement(sys._getframe().f_back) == statement:
            del stale[key]

    key = object()
    stale[key] = weakref.ref(out if out.base is None else out.base, freed)
    return new


def _statement(frame: FrameType | None) -> tuple[int, int] | None:
    return None if frame is None else (id(frame), frame.f_lineno)


def _asked_by_sparse_matrix() -> bool:
    """Whether the `__array__` that calls this was itself called from `scipy.sparse`.

    A sparse matrix ignores NumPy's protocols. In `A @ x` it calls `np.asanyarray(x)`, and leaves
    the product to x only if that gives a single object. Everybody else who converts x needs its
    entries, and nothing but the caller tells the two apart.
    """
    return str(sys._getframe(2).f_globals.get("__name__")).startswith("scipy.sparse")


def as_numbers(value: Any) -> Any:
    """Replace the stand-ins of traces that have ended by their values."""
    if isinstance(value, list | tuple):
        return type(value)(map(as_numbers, value))
    ended = isinstance(value, Traced) and value.tape.ended_at is not None
    return value._final_value if ended else value


def wrap(tape: Tape, nodes: Any, dtype: np.dtype = FLOAT) -> Traced:
    """Return the stand-in for these nodes. Unless it is a scalar, it shares their array."""
    nodes = np.asarray(nodes)
    return TracedArray(tape, nodes, dtype) if nodes.ndim else Traced(tape, nodes.copy(), dtype)


def dtype_of(*values: Any) -> np.dtype:
    """Return BOOL, INT or FLOAT: the type of an array that holds all these values."""
    dtype: np.dtype = BOOL
    for value in values:
        if isinstance(value, Traced):
            kind = value.dtype.kind
        elif isinstance(value, list | tuple):
            kind = dtype_of(*value).kind
        else:
            array = value if is_sparse(value) else np.asarray(value)
            is_nested = array.dtype == object and holds_traced(array)
            kind = (dtype_of(*array.flat) if is_nested else array.dtype).kind
        if kind not in "biu":
            return FLOAT
        dtype = dtype if kind == "b" else INT
    return dtype


def cast(tape: Tape, value: Any, dtype: Any, copy: bool = False) -> Any:
    """Convert a value as `astype` does. Rounding needs plain numbers."""
    dtype, own = np.dtype(dtype), _lift(tape, value)
    if dtype == BOOL and own.dtype != BOOL:
        return own != 0
    if dtype in (FLOAT, own.dtype) or (dtype == INT and own.dtype == BOOL):
        return wrap(tape, own.nodes.copy() if copy or dtype != own.dtype else own.nodes, dtype)
    if dtype.kind == "O":
        return np.array(own, dtype)
    rounded = np.asarray(own._plain_value(f"F converts x to {dtype}")).astype(dtype)
    return _lift(tape, rounded) if dtype == INT else rounded


def holds_traced(value: Any) -> bool:
    """Whether there is a stand-in anywhere in this value, list, array or table."""
    if is_pandas(value):
        value = value.to_numpy()
    if isinstance(value, np.ndarray):
        return bool(value.dtype == object) and any(map(holds_traced, value.flat))
    if isinstance(value, list | tuple):
        return any(map(holds_traced, value))
    return isinstance(value, Traced)


def nodes_of(tape: Tape, value: Any) -> Array:
    """Return the nodes of a traced value, of a constant, or of nested lists of both."""
    if isinstance(value, Traced):
        if value.tape is not tape:
            raise tape.refuse("F keeps values from one call to the next")
        return value.nodes
    if is_pandas(value):
        value = value.to_numpy()
    if not holds_traced(value):
        return tape.constants(np.asarray(value))
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return nodes_of(tape, value.item())
    return np.array([nodes_of(tape, entry) for entry in value])


def elementwise(tape: Tape, name: str, *inputs: Any) -> Traced:
    """Record an elementwise function of traced values and constants."""
    if name not in ELEMENTWISE:
        raise tape.refuse(f"F calls {name}, which cannot be traced")
    dtype = _result_dtype(tape, name, inputs)
    name = "logical_or" if name == "add" and dtype == BOOL else ALIASES.get(name, name)
    operands = [nodes_of(tape, value) for value in inputs]
    nodes = tape.apply(name, *operands)
    if nodes.ndim > 1 and not all(operand.flags.c_contiguous for operand in operands):
        # NumPy keeps its operands' order in memory, on which it depends whether `ravel` is a view.
        layout = np.nditer([*operands, None], ["zerosize_ok"]).operands[-1]
        layout[...] = nodes
        nodes = layout
    return wrap(tape, nodes, dtype)


def _result_dtype(tape: Tape, name: str, inputs: tuple[Any, ...]) -> np.dtype:
    """Return the type of NumPy's result, or refuse if arithmetic on floats cannot give it."""
    if name in PREDICATES:
        return BOOL
    if name == "where":
        return dtype_of(*inputs[1:])
    common = dtype_of(*inputs)
    if name in BITWISE and common != BOOL:
        raise tape.refuse(f"F calls {name} on numbers, which cannot be traced")
    if common == FLOAT:
        return FLOAT
    if name == "add" and common == BOOL and not any(map(np.ndim, inputs)):
        raise tape.refuse("F adds two truth values, whose sum differs between Python and NumPy")
    dtype = getattr(np, name)(*(np.ones(1, common) for _ in inputs)).dtype
    if name == "reciprocal" or dtype not in (BOOL, INT, FLOAT):
        raise tape.refuse(f"F calls {name} on masks or integers, which cannot be traced")
    return dtype


def _move(function: Callable[..., Any], tape: Tape, a: Any, *rest: Any, **keywords: Any) -> Any:
    if "out" in keywords or holds_traced([*rest, *keywords.values()]):
        raise tape.refuse(f"F uses {function.__name__} in a way that cannot be traced")
    a = _lift(tape, a)
    moved = function(a.nodes, *rest, **keywords)
    return list(map(a._like, moved)) if isinstance(moved, list) else a._like(moved)


def _join(function: Callable[..., Any], tape: Tape, parts: Any, *axis: Any, **named: Any) -> Any:
    if len(axis) > 1 or named.keys() - {"axis"}:
        raise tape.refuse(f"F uses {function.__name__} in a way that cannot be traced")
    joined = function([nodes_of(tape, part) for part in parts], *axis, **named)
    return wrap(tape, joined, dtype_of(*parts))


def _lift(tape: Tape, value: Any) -> Any:
    return wrap(tape, nodes_of(tape, value), dtype_of(value))


def _counting(tape: Tape, value: Any) -> Any:
    """Return a traced value in which a mask has become integers, as it does in a total."""
    return wrap(tape, nodes_of(tape, value), dtype_of(value, 0))


def _pad(
    tape: Tape, a: Any, pad_width: Any, mode: str = "constant", constant_values: Any = 0
) -> Any:
    if mode in ("edge", "wrap", "reflect", "symmetric"):
        return a._like(np.pad(a.nodes, pad_width, mode))  # type: ignore[call-overload]
    if mode != "constant":
        raise tape.refuse(f"F pads with mode {mode!r}")
    fill = cast(tape, constant_values, a.dtype).nodes
    return a._like(np.pad(a.nodes, pad_width, constant_values=fill))


def _full_like(tape: Tape, a: Any, fill_value: Any, dtype: Any = None, shape: Any = None) -> Any:
    fill = cast(tape, fill_value, a.dtype if dtype is None else dtype)
    return np.broadcast_to(fill, a.shape if shape is None else shape).copy()


def _reduce(name: str, tape: Tape, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    """Reduce with the elementwise function `name`, in few steps however long the axes are.

    A sum is one product with a row of ones. Any other reduction combines the two halves repeatedly.
    """
    a = _counting(tape, a) if name in ("add", "multiply") else _lift(tape, a)
    nodes = a.nodes
    axes = tuple(range(nodes.ndim)) if axis is None else tuple(np.atleast_1d(axis))
    nodes = np.moveaxis(nodes, axes, range(len(axes)))
    rest = nodes.shape[len(axes) :]
    nodes = nodes.reshape(int(np.prod(nodes.shape[: len(axes)])), *rest)
    if not len(nodes):
        nodes = tape.constants(np.full((1, *rest), {"add": 0.0, "multiply": 1.0}[name]))
    if name == "add" and len(nodes) > 2:
        ones = np.ones((1, len(nodes)))
        nodes = tape.product(ones, nodes.reshape(len(nodes), -1)).reshape(1, *rest)
    while len(nodes) > 1:
        half = len(nodes) // 2
        pairs = elementwise(tape, name, wrap(tape, nodes[:half]), wrap(tape, nodes[-half:]))
        nodes = np.concatenate([pairs.nodes, nodes[half:-half]])
    return a._like(np.array(np.expand_dims(nodes[0], axes) if keepdims else nodes[0]))


def _mean(tape: Tape, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    total = _reduce("add", tape, a, axis, keepdims=keepdims)
    return total * (total.size / a.size)


def _cumsum(tape: Tape, a: Any, axis: int | None = None) -> Any:
    a = _counting(tape, a)
    sums = np.moveaxis(a.ravel() if axis is None else a, axis or 0, 0).copy()
    for i in range(1, len(sums)):
        sums[i] = sums[i - 1] + sums[i]
    return np.moveaxis(sums, 0, axis or 0).copy()


def _diff(tape: Tape, a: Any, n: int = 1, axis: int = -1, **ends: Any) -> Any:
    if n == 0:
        return a
    a = np.moveaxis(a, axis, 0)
    edge = {
        side: np.moveaxis(end, axis, 0) if np.ndim(end) else np.broadcast_to(end, a[:1].shape)
        for side, end in ends.items()
    }
    a = np.concatenate([edge.get("prepend", a[:0]), a, edge.get("append", a[:0])])
    for _ in range(n):
        a = a[1:] != a[:-1] if a.dtype == BOOL else a[1:] - a[:-1]
    return np.moveaxis(a, 0, axis).copy()


def _clip(
    tape: Tape, a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, **named: Any
) -> Any:
    if named.keys() - {"min", "max"} or not isinstance(out, TracedArray | None):
        raise tape.refuse("F uses clip in a way that cannot be traced")
    a = _lift(tape, a).copy()
    for name, bound in [("maximum", named.get("min", a_min)), ("minimum", named.get("max", a_max))]:
        a = a if bound is None else elementwise(tape, name, a, bound)
    return a if out is None else _updated(tape, out, a)


def _sum_of_products(function: Callable[..., Any], tape: Tape, *operands: Any, **named: Any) -> Any:
    """Give a product of arrays NumPy's type: that of masks is a mask, and not a count."""
    total = function(tape, *operands, **named)
    dtype = dtype_of(*(operand for operand in operands if not isinstance(operand, str)))
    return total != 0 if dtype == BOOL else wrap(tape, total.nodes.copy(), dtype)


def _matmul(tape: Tape, a: Any, b: Any) -> Any:
    def operand(value: Any) -> Any:
        if is_sparse(value):
            return value
        return _lift(tape, value) if holds_traced(value) else np.asarray(value)

    a, b = operand(a), operand(b)
    if not isinstance(a, Traced) and a.ndim == 2 and b.ndim <= 2:
        return _constant_product(tape, a, b)
    if not isinstance(b, Traced) and b.ndim == 2 and a.ndim <= 2:
        return _constant_product(tape, b.T, a.T).T
    if b.ndim == 1:
        return (a * b).sum(axis=-1)
    if a.ndim == 1:
        return (a[:, None] * b).sum(axis=-2)
    return (a[..., None] * b[..., None, :, :]).sum(axis=-2)


def _constant_product(tape: Tape, matrix: Any, x: Traced) -> Traced:
    """Record a constant matrix times x. The matrix is copied, since F may change it later."""
    if matrix.dtype.kind == "c":
        raise tape.refuse("F computes with complex numbers")
    if matrix.shape[1] != len(x.nodes):
        raise ValueError(f"a product of shapes {matrix.shape} and {x.shape}")
    kept = matrix.tocsr().astype(float) if is_sparse(matrix) else np.array(matrix, float, order="C")
    product = tape.product(kept, x.nodes if x.ndim == 2 else x.nodes[:, None])
    return wrap(tape, product.reshape(matrix.shape[0], *x.shape[1:]))


def _dot(tape: Tape, a: Any, b: Any) -> Any:
    if np.ndim(a) > 1 and np.ndim(b) > 2:
        raise tape.refuse("F calls dot on a stack of matrices, which cannot be traced")
    return a * b if 0 in (np.ndim(a), np.ndim(b)) else _matmul(tape, a, b)


def _einsum(tape: Tape, subscripts: str, *operands: Any, optimize: Any = None) -> Any:
    """Give all operands the same axes, multiply them, and sum over those not in the output."""
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    letters = sorted(set(inputs) - {","})
    output = output if arrow else "".join(c for c in letters if inputs.count(c) == 1)
    order = [*output, *(c for c in letters if c not in output)]
    product: Any = 1.0
    for term, operand in zip(inputs.split(","), operands, strict=True):
        present = "".join(c for c in order if c in term)
        nodes = np.einsum(f"{term}->{present}", nodes_of(tape, operand))
        product = product * wrap(
            tape, nodes[tuple(slice(None) if c in term else None for c in order)]
        )
    return product.sum(axis=tuple(range(len(output), len(order))))


# NumPy's functions by name. Each takes the tape, and then NumPy's own arguments.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    name: partial(_move, getattr(np, name)) for name in _MOVING.split()
}
FUNCTIONS |= {name: partial(_join, getattr(np, name)) for name in _JOINING.split()}
FUNCTIONS |= {
    "shape": lambda tape, a: a.shape,
    "ndim": lambda tape, a: a.ndim,
    "size": lambda tape, a, axis=None: np.size(a.nodes, axis),
    "astype": lambda tape, a, dtype, *, copy=True: cast(tape, a, dtype, copy),
    "any": lambda tape, a, axis=None: _reduce("maximum", tape, a != 0, axis),
    "all": lambda tape, a, axis=None: _reduce("minimum", tape, a != 0, axis),
    "isfinite": lambda tape, a: abs(a) < np.inf,
    "isnan": lambda tape, a: np.logical_not(abs(a) <= np.inf),
    "item": lambda tape, a: a.reshape(()),
    "tolist": lambda tape, a: [part.tolist() for part in a] if a.ndim else a,
    "append": lambda tape, a, b, axis=None: _join(np.concatenate, tape, [a, b], axis),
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
    "norm": lambda tape, a, *, axis=None, keepdims=False: (
        (a * a).sum(axis, keepdims=keepdims) ** 0.5
    ),
    "outer": lambda tape, a, b: np.ravel(a)[:, None] * np.ravel(b),
}
_PRODUCTS: dict[str, Callable[..., Any]] = {
    "matmul": _matmul,
    "matvec": lambda tape, a, b: (_lift(tape, a) * b[..., None, :]).sum(axis=-1),
    "vecdot": lambda tape, a, b: (a * b).sum(axis=-1),
    "dot": _dot,
    "einsum": _einsum,
}
FUNCTIONS |= {name: partial(_sum_of_products, product) for name, product in _PRODUCTS.items()}
