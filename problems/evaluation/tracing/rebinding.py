"""A copy of F in which `np.zeros`, `math.exp`, `float` and the like accept traced values.

NumPy lets a traced array take over most functions, but not those that make a new array of floats,
as in `f = np.zeros(n); f[i] = ...`. So F is copied with other global and closure variables, in
which those names lead to stand-ins. The helpers that F calls are copied likewise, whichever module
they come from and wherever it is installed. Neither F itself nor NumPy is changed.

All other variables stay shared with the original, since one function may set what another reads.
A copy cannot share a global that it assigns, so a function with such a statement is not copied.
"""

import builtins
import dis
import math
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial, reduce
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from problems.evaluation.tracing.array import Traced, cast, dtype_of, elementwise, holds_traced
from problems.evaluation.tracing.tape import Tape
from problems.tracebacks import PACKAGES, is_library

# Packages that are no part of a model. Their own code must go on seeing the real NumPy.
_NUMERICAL = "numpy scipy pandas xarray matplotlib sympy casadi pyomo numba jax torch tensorflow"
TOOLS = {*sys.stdlib_module_names, *PACKAGES, *_NUMERICAL.split()}

# NumPy's name for each function of `math` that has a stand-in.
_SAME = "exp expm1 log10 log2 log1p sqrt sin cos tan tanh erf fabs"
_MATH = {name: name for name in _SAME.split()} | {"pow": "power", "atan": "arctan"}


def rebound(function: Callable[..., Any], tape: Tape) -> Any:
    """Return a copy of the function whose new arrays and scalar functions write to this tape."""
    swapped = {id(original): stand_in for original, stand_in in _stand_ins(tape).items()}
    originals = []  # kept alive, so that no other object gets the id of one

    def swap(value: Any) -> Any:
        if id(value) in swapped:
            return swapped[id(value)]
        if isinstance(value, ModuleType):
            follow = value in (np, math) or is_model_code(vars(value))
            return remember(value, _ModuleView(value, swap) if follow else value)
        if isinstance(value, MethodType):
            return MethodType(swap(value.__func__), value.__self__)
        if isinstance(value, partial):
            return partial(swap(value.func), *value.args, **value.keywords)
        if isinstance(value, FunctionType):
            follow = value is function or is_model_code(value.__globals__)
            return copy(value) if follow and not _assigns_globals(value.__code__) else value
        return value

    def remember(original: Any, new: Any) -> Any:
        originals.append(original)
        swapped[id(original)] = new
        return new

    def copy(original: FunctionType) -> FunctionType:
        # Only the cells that lead to code are replaced. The others are shared.
        old_cells = original.__closure__ or ()
        cells = tuple(CellType() if _holds_code(cell) else cell for cell in old_cells)
        names = _GlobalsView(original.__globals__, swap)
        new = FunctionType(original.__code__, names, None, original.__defaults__, cells)
        new.__kwdefaults__, new.__dict__ = original.__kwdefaults__, original.__dict__
        remember(original, new)  # before its cells are filled in, since it may be recursive
        for cell, old in zip(cells, old_cells, strict=True):
            if cell is not old:
                cell.cell_contents = swap(old.cell_contents)
        return new

    return swap(function)


def is_model_code(namespace: dict[str, Any]) -> bool:
    """Whether the module with these globals may be part of a model: any but the known tools.

    The file matters only for a user's module that hides one of those, such as a `statistics.py`.
    """
    package = str(namespace.get("__name__")).partition(".")[0]
    return package not in TOOLS or not is_library(namespace.get("__file__"))


def _holds_code(cell: CellType) -> bool:
    with suppress(ValueError):  # the cell is empty
        return callable(cell.cell_contents) or isinstance(cell.cell_contents, ModuleType)
    return False


@lru_cache(maxsize=1024)
def _assigns_globals(code: CodeType) -> bool:
    """Whether this code, or a function nested in it, may assign to a global variable."""
    nested = (inner for inner in code.co_consts if isinstance(inner, CodeType))
    assigns = dis.opmap["STORE_GLOBAL"] in code.co_code[::2] or "globals" in code.co_names
    return assigns or any(map(_assigns_globals, nested))


class _GlobalsView(dict[str, Any]):
    """A module's global variables and the builtins, which are swapped as they are read."""

    def __init__(self, names: dict[str, Any], swap: Callable[[Any], Any]) -> None:
        # The interpreter looks for `__name__` and its like without asking `__missing__`.
        super().__init__({name: names[name] for name in list(names) if name.startswith("__")})
        self._names, self._swap = names, swap

    def __missing__(self, name: str) -> Any:
        try:
            value = self._names[name]
        except KeyError:
            value = vars(builtins)[name]
        return self._swap(value)


class _ModuleView:
    """A module whose attributes are swapped as they are read."""

    def __init__(self, module: ModuleType, swap: Callable[[Any], Any]) -> None:
        vars(self).update(_viewed_module=module, _swap_attribute=swap)

    def __getattr__(self, name: str) -> Any:
        return self._swap_attribute(getattr(self._viewed_module, name))

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._viewed_module, name, value)


class _FloatType(type):
    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, float) or (type(value) is Traced and value.dtype == float)


class _Float(float, metaclass=_FloatType):
    """The stand-in for `float`, which lets a traced value through."""

    dtype = np.dtype(float)  # so that it still serves in dtype=float

    def __new__(cls, value: Any = 0.0) -> Any:
        return value.reshape(()).astype(float) if isinstance(value, Traced) else float(value)


def _stand_ins(tape: Tape) -> dict[Any, Any]:
    """Return the stand-in for each function that a traced array cannot intercept."""

    def create(original: Any, *arguments: Any, **keywords: Any) -> Any:
        made = original(*arguments, **keywords)
        return cast(tape, made, float) if made.dtype == float and made.ndim else made

    def convert(original: Any, value: Any, *arguments: Any, **keywords: Any) -> Any:
        if not holds_traced(value):
            return original(value, *arguments, **keywords)
        dtype = arguments[0] if arguments else keywords.get("dtype")
        copies = bool(keywords.get("copy", original is np.array))
        made = cast(tape, value, dtype_of(value) if dtype is None else dtype, copies)
        if isinstance(made, Traced):  # NumPy decides on the axes, and on any further copy
            layout = {key: keywords[key] for key in keywords.keys() & {"ndmin", "order"}}
            made = made._like(original(made.nodes, **layout))
        return made

    def scalar(original: Any, name: str, *values: Any) -> Any:
        if not holds_traced(values):
            return original(*values)
        return elementwise(tape, name, *(cast(tape, value, float) for value in values))

    def log(value: Any, *base: Any) -> Any:
        if not holds_traced([value, *base]):
            return math.log(value, *base)
        return log(value) / log(*base) if base else scalar(math.log, "log", value)

    def hypot(*values: Any) -> Any:
        if not holds_traced(values):
            return math.hypot(*values)
        return reduce(partial(scalar, math.hypot, "hypot"), values if values[1:] else (*values, 0))

    def extreme(original: Any, name: str, *values: Any, **keywords: Any) -> Any:
        entries = list(values[0]) if len(values) == 1 else values
        if keywords or not holds_traced(entries):
            return original(entries, **keywords)
        # Python keeps a NaN that comes first, and skips any other.
        skip, worst = ("fmax", -math.inf) if original is max else ("fmin", math.inf)
        rest = [elementwise(tape, skip, entry, worst) for entry in entries[1:]]
        return reduce(partial(elementwise, tape, name), rest, entries[0])

    stand_ins: dict[Any, Any] = {
        float: _Float,
        math.log: log,
        math.hypot: hypot,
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
