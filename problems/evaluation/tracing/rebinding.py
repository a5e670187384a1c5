"""A copy of F in which `np.zeros`, `math.exp`, `float` and the like accept traced values.

NumPy lets a traced array take over most functions, but not those that make a new array of floats,
as in `f = np.zeros(n); f[i] = ...`. So F is copied with other global and closure variables, in
which those names lead to stand-ins. The helpers that F calls are copied likewise, whichever module
they come from and wherever it is installed. Neither F itself nor NumPy is changed.
"""

import builtins
import math
import sys
from collections.abc import Callable
from functools import partial, reduce
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from problems.evaluation.tracing.array import Traced, elementwise, holds_traced, nodes_of, wrap
from problems.evaluation.tracing.tape import Tape
from problems.tracebacks import PACKAGES, is_library

# Packages that are no part of a model. Their own code must go on seeing the real NumPy.
_NUMERICAL = "numpy scipy pandas xarray matplotlib sympy casadi pyomo numba jax torch tensorflow"
TOOLS = {*sys.stdlib_module_names, *PACKAGES, *_NUMERICAL.split()}

# NumPy's name for each function of `math` that has a stand-in.
_SAME = "exp expm1 log log10 log2 log1p sqrt sin cos tan tanh erf fabs hypot"
_MATH = {name: name for name in _SAME.split()} | {"pow": "power", "atan": "arctan"}


def rebound(function: Callable[..., Any], tape: Tape) -> Any:
    """Return a copy of the function whose new arrays and scalar functions write to this tape."""
    swapped = {id(original): stand_in for original, stand_in in _stand_ins(tape).items()}

    def swap(value: Any) -> Any:
        if id(value) in swapped:
            return swapped[id(value)]
        if isinstance(value, ModuleType):
            follow = value in (np, math) or _is_model_code(vars(value))
            return _ModuleView(value, swap) if follow else value
        if isinstance(value, MethodType):
            return MethodType(swap(value.__func__), value.__self__)
        if isinstance(value, partial):
            return partial(swap(value.func), *value.args, **value.keywords)
        if isinstance(value, FunctionType):
            follow = value is function or _is_model_code(value.__globals__)
            return copy(value) if follow else value
        return value

    def copy(original: FunctionType) -> FunctionType:
        names = dict(original.__globals__)
        cells = tuple(CellType() for _ in original.__closure__ or ())
        new = FunctionType(original.__code__, names, None, original.__defaults__, cells)
        new.__kwdefaults__ = original.__kwdefaults__
        swapped[id(original)] = new  # before its variables are filled in, since it may be recursive
        for name in _names_used(original.__code__):
            if name in names or hasattr(builtins, name):
                names[name] = swap(names.get(name, getattr(builtins, name, None)))
        for cell, old in zip(cells, original.__closure__ or (), strict=True):
            cell.cell_contents = swap(old.cell_contents)
        return new

    return swap(function)


def _is_model_code(namespace: dict[str, Any]) -> bool:
    """Whether the module with these globals may be part of a model: any but the known tools.

    The file matters only for a user's module that hides one of those, such as a `statistics.py`.
    """
    package = str(namespace.get("__name__")).partition(".")[0]
    return package not in TOOLS or not is_library(namespace.get("__file__"))


def _names_used(code: CodeType) -> set[str]:
    """Return the global and attribute names in this code, and in the functions nested in it."""
    nested = (_names_used(inner) for inner in code.co_consts if isinstance(inner, CodeType))
    return set(code.co_names).union(*nested)


class _ModuleView:
    """A module whose attributes are swapped as they are read."""

    def __init__(self, module: ModuleType, swap: Callable[[Any], Any]) -> None:
        self.__module, self.__swap = module, swap

    def __getattr__(self, name: str) -> Any:
        return self.__swap(getattr(self.__module, name))


class _Float(float):
    """The stand-in for `float`, which lets a traced value through."""

    dtype = np.dtype(float)  # so that it still serves in dtype=float

    def __new__(cls, value: Any = 0.0) -> Any:
        return value.reshape(()) if isinstance(value, Traced) else float(value)


def _stand_ins(tape: Tape) -> dict[Any, Any]:
    """Return the stand-in for each function that a traced array cannot intercept."""

    def create(original: Any, *arguments: Any, **keywords: Any) -> Any:
        made = original(*arguments, **keywords)
        return wrap(tape, nodes_of(tape, made)) if made.dtype == float else made

    def convert(original: Any, value: Any, *arguments: Any, **keywords: Any) -> Any:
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

    stand_ins: dict[Any, Any] = {
        float: _Float,
        max: partial(extreme, max, "maximum"),
        min: partial(extreme, min, "minimum"),
        np.empty: partial(create, np.zeros),
        np.empty_like: partial(create, np.zeros_like),
    }
    for creator in (np.zeros, np.ones, np.full, np.zeros_like, np.ones_like):
        stand_ins[creator] = partial(create, creator)
    for converter in (np.array, np.asarray, np.ascontiguousarray):
        stand_ins[converter] = partial(convert, converter)
    for name, numpy_name in _MATH.items():
        stand_ins[getattr(math, name)] = partial(scalar, getattr(math, name), numpy_name)
    return stand_ins
