"""A copy of F in which `np.zeros`, `math.exp`, `float` and the like accept symbols.

NumPy lets a traced array take over most functions, but not those that make a new array of floats,
as in `f = np.zeros(n); f[i] = ...`. So the copy sees stand-ins under the names that it uses.
Neither F itself nor NumPy is changed.
"""

import builtins
import math
from collections.abc import Callable
from functools import partial, reduce
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from problems.evaluation.tracing.array import Traced, elementwise, holds_traced, nodes_of, wrap
from problems.evaluation.tracing.tape import Tape
from problems.tracebacks import is_library

_SAME = "exp expm1 log log10 log2 log1p sqrt sin cos tan tanh erf fabs hypot"
_MATH = {name: name for name in _SAME.split()} | {"pow": "power", "atan": "arctan"}


class _Float(float):
    dtype = np.dtype(float)  # so that it still serves in dtype=float

    def __new__(cls, value: Any = 0.0) -> Any:
        return value.reshape(()) if isinstance(value, Traced) else float(value)


class _Module:
    def __init__(self, module: ModuleType, swap: Callable[[Any], Any]) -> None:
        self.__module, self.__swap = module, swap

    def __getattr__(self, name: str) -> Any:
        return self.__swap(getattr(self.__module, name))


def rebound(function: Callable[..., Any], tape: Tape) -> Any:
    swapped = {id(original): stand_in for original, stand_in in _stand_ins(tape)}

    def swap(value: Any) -> Any:
        if id(value) in swapped:
            return swapped[id(value)]
        if isinstance(value, ModuleType):
            ours = value in (np, math) or not is_library(getattr(value, "__file__", None))
            return _Module(value, swap) if ours else value
        if isinstance(value, MethodType):
            return MethodType(swap(value.__func__), value.__self__)
        if isinstance(value, partial):
            return partial(swap(value.func), *value.args, **value.keywords)
        if isinstance(value, FunctionType):
            mine = value is function or not is_library(value.__code__.co_filename)
            return copy(value) if mine else value
        return value

    def copy(original: FunctionType) -> FunctionType:
        names = dict(original.__globals__)
        cells = tuple(CellType() for _ in original.__closure__ or ())
        new = FunctionType(original.__code__, names, None, original.__defaults__, cells)
        new.__kwdefaults__, swapped[id(original)] = original.__kwdefaults__, new
        for name in _names(original.__code__):
            if name in names or hasattr(builtins, name):
                names[name] = swap(names.get(name, getattr(builtins, name, None)))
        for cell, old in zip(cells, original.__closure__ or (), strict=True):
            cell.cell_contents = swap(old.cell_contents)
        return new

    return swap(function)


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(c) for c in code.co_consts if isinstance(c, CodeType)))


def _stand_ins(tape: Tape) -> list[tuple[Any, Any]]:
    def creating(original: Any, *arguments: Any, **keywords: Any) -> Any:
        made = original(*arguments, **keywords)
        return wrap(tape, nodes_of(tape, made)) if made.dtype == float else made

    def converting(original: Any, value: Any, *arguments: Any, **keywords: Any) -> Any:
        if not holds_traced(value):
            return original(value, *arguments, **keywords)
        nodes = nodes_of(tape, value)
        return wrap(tape, nodes.copy() if original is np.array else nodes)

    def scalar(original: Any, name: str, *values: Any) -> Any:
        return elementwise(tape, name, *values) if holds_traced(values) else original(*values)

    def extreme(original: Any, name: str, *values: Any, **keywords: Any) -> Any:
        entries = list(values[0]) if len(values) == 1 else values
        if keywords or not holds_traced(entries):
            return original(entries, **keywords)
        return reduce(partial(elementwise, tape, name), entries)

    makers = [np.zeros, np.ones, np.full, np.zeros_like, np.ones_like]
    return [
        *((maker, partial(creating, maker)) for maker in makers),
        (np.empty, partial(creating, np.zeros)),
        (np.empty_like, partial(creating, np.zeros_like)),
        *((f, partial(converting, f)) for f in (np.array, np.asarray, np.ascontiguousarray)),
        *((f := getattr(math, own), partial(scalar, f, name)) for own, name in _MATH.items()),
        (max, partial(extreme, max, "maximum")),
        (min, partial(extreme, min, "minimum")),
        (float, _Float),
    ]
