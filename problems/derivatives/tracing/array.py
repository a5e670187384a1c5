"""A stand-in for a NumPy array that records what is done with it.

It refuses whatever would need its value, such as `float(x[0])` or `if x[0] > 0`, so that such code
fails to trace rather than tracing to something wrong. If F keeps one, in a log or a buffer, it
acts as its value at the model's start once the trace has ended.
"""

import sys
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from problems.arrays import Array
from problems.calls import is_sparse
from problems.derivatives.tracing.elementwise import ALIASES, ELEMENTWISE
from problems.derivatives.tracing.program import Program
from problems.derivatives.tracing.tape import Tape
from problems.tables import is_pandas

# NumPy functions by name, as (tape, *arguments) -> result. Filled by `functions`.
FUNCTIONS: dict[str, Callable[..., Any]] = {}
_REARRANGING = ("reshape", "ravel", "flatten", "transpose", "squeeze", "copy", "repeat", "take")
_REARRANGING += ("swapaxes", "diagonal")  # type: ignore[assignment]


class Traced(NDArrayOperatorsMixin):
    """One symbolic number, and the base of `TracedArray`."""

    dtype = np.dtype(float)
    __pandas_priority__ = 5000  # above a DataFrame's, so that pandas leaves its operators to us

    def __init__(self, tape: Tape, numbers: Array) -> None:
        self.tape, self.numbers = tape, numbers
        self.shape, self.ndim, self.size = numbers.shape, numbers.ndim, numbers.size

    @cached_property
    def _number(self) -> Any:
        assert self.tape.ended_at is not None
        values = Program(self.tape, self.numbers)(self.tape.ended_at[None])
        return values.reshape(self.shape)[()]

    def _seen(self, refusal: str) -> Any:
        """Its value, if that does not depend on x. The trace then holds only for that value."""
        tape = self.tape
        if tape.ended_at is not None:
            return self._number
        if tape.is_constant(self.numbers):
            return tape.value[self.numbers]
        inputs = [step.first for step in tape.behind(self.numbers) if step.name == "input"]
        if tape.known is None or not np.isin(inputs, tape.known[0]).all():
            raise tape.refuse(refusal)
        values = Program(tape, self.numbers)(tape.known[1][None])[0]
        tape.guards |= dict(zip(self.numbers.ravel().tolist(), values.tolist(), strict=True))
        return values.reshape(self.shape)[()]

    def __bool__(self) -> bool:
        truth: Any = self if self.tape.ended_at is not None else self != 0
        return bool(truth._seen("F branches on the value of x"))

    def __float__(self) -> float:
        return float(self._seen("F needs x as plain numbers"))

    def __int__(self) -> int:
        return int(float(self))

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if spec else repr(self)

    def __deepcopy__(self, _: Any) -> "Traced":
        return wrap(self.tape, self.numbers.copy())

    __copy__ = lambda self: self.__deepcopy__(None)  # noqa: E731

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and self.tape.ended_at is not None:
            return getattr(self._number, name)
        if name in _REARRANGING:
            return lambda *a, **k: wrap(self.tape, getattr(self.numbers, name)(*a, **k))
        if name in FUNCTIONS:
            return partial(FUNCTIONS[name], self.tape, self)
        if name in ELEMENTWISE:  # what NumPy calls on the entries of an object array
            return partial(elementwise, self.tape, name, self)
        raise AttributeError(f"a traced array has no {name!r}")

    @property
    def T(self) -> "Traced":
        return wrap(self.tape, self.numbers.T)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        if self.tape.ended_at is not None:
            keywords = {key: _numeric(value) for key, value in keywords.items()}
            return getattr(ufunc, method)(*_numeric(inputs), **keywords)
        name, (out,) = ufunc.__name__, keywords.pop("out", (None,))
        if method == "outer":
            inputs = FUNCTIONS["expand_dims"](self.tape, inputs[0], -1), inputs[1]
        if method not in ("__call__", "outer") or keywords:
            raise self.tape.refuse(f"F uses {name} in a way that cannot be traced")
        if name in FUNCTIONS:
            result = FUNCTIONS[name](self.tape, *inputs)
        elif name == "multiply" and is_sparse(inputs[0]):  # an old sparse matrix's product
            result = FUNCTIONS["matmul"](self.tape, *inputs)
        else:
            result = elementwise(self.tape, name, *inputs)
        if isinstance(out, TracedArray):
            out[...] = result
            return out
        for table in filter(is_pandas, inputs):
            if name in ELEMENTWISE and table.shape == result.shape:  # keep its labels
                return type(table)(np.asarray(result), *table.axes)
        return result

    def __array_function__(self, function: Any, _: Any, arguments: Any, keywords: Any) -> Any:
        if self.tape.ended_at is not None:
            return function(*_numeric(arguments), **keywords)
        if function.__name__ not in FUNCTIONS:
            raise self.tape.refuse(f"F calls {function.__name__}, which cannot be traced")
        return FUNCTIONS[function.__name__](self.tape, *arguments, **keywords)


class TracedArray(Traced):
    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[Traced]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        if self.tape.ended_at is not None:
            return self._number[key]
        return wrap(self.tape, self.numbers[self._plain(key)])

    def __setitem__(self, key: Any, value: Any) -> None:
        if self.tape.ended_at is not None:
            self._number[key] = value
        else:
            self.numbers[self._plain(key)] = numbers_of(self.tape, value)

    def _plain(self, key: Any) -> Any:
        if holds_traced(key):
            raise self.tape.refuse("F picks entries by the value of x")
        return key

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        if self.tape.ended_at is not None:
            return np.array(self._number, dtype, copy=copy)
        if self.tape.known is not None and self.tape.is_constant(self.numbers):
            return np.array(self.tape.value[self.numbers], dtype)
        # A SciPy sparse matrix leaves `A @ x` to x only if x looks like a single object.
        if sys._getframe(1).f_globals["__name__"].startswith("scipy.sparse"):
            return np.empty((), dtype=object)
        entries = np.empty(self.shape, dtype=object)
        for index in np.ndindex(self.shape):
            entries[index] = self[index]
        return entries


def _numeric(value: Any) -> Any:
    """With numbers for the symbols of traces that have ended."""
    if isinstance(value, list | tuple):
        return type(value)(map(_numeric, value))
    ended = isinstance(value, Traced) and value.tape.ended_at is not None
    return value._number if ended else value


def wrap(tape: Tape, numbers: Any) -> Traced:
    numbers = np.asarray(numbers)
    return (TracedArray if numbers.ndim else Traced)(tape, numbers)


def holds_traced(value: Any) -> bool:
    if is_pandas(value):
        value = value.to_numpy()
    if isinstance(value, np.ndarray):
        return bool(value.dtype == object) and any(map(holds_traced, value.flat))
    if isinstance(value, list | tuple):
        return any(map(holds_traced, value))
    return isinstance(value, Traced)


def numbers_of(tape: Tape, value: Any) -> Array:
    """The tape's numbers for a traced value, a constant, or nested lists of both."""
    if isinstance(value, Traced):
        if value.tape is not tape:
            raise tape.refuse("F keeps values from one call to the next")
        return value.numbers
    if is_pandas(value):
        value = value.to_numpy()
    if not holds_traced(value):
        return tape.constants(np.asarray(value))
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return numbers_of(tape, value.item())
    return np.array([numbers_of(tape, entry) for entry in value])


def elementwise(tape: Tape, name: str, *inputs: Any) -> Traced:
    if name not in ELEMENTWISE:
        raise tape.refuse(f"F calls {name}, which cannot be traced")
    return wrap(tape, tape.apply(ALIASES.get(name, name), *(numbers_of(tape, v) for v in inputs)))
