"""The functions that a step of the tape may apply, by name, and their slopes.

Most are NumPy's or SciPy's. A slope is written in NumPy too, and is itself traced. To add a
function, give it an entry in SLOPES here and in `compiled`.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

# A slope takes the operands and then the function's value y. None stands for a slope of 0.
Slope = Callable[..., Any] | None

ALIASES = {"float_power": "power", "fabs": "absolute", "conjugate": "positive"}
BITWISE = {"bitwise_and": "logical_and", "bitwise_or": "logical_or", "invert": "logical_not"}
ALIASES |= BITWISE  # on masks
ADDITIVE = {"add", "subtract", "negative", "positive", "undefined_if"}  # these keep a row linear
JUMPS = {"floor", "ceil", "sign", "less", "less_equal", "greater", "greater_equal"}
_FLAT = {*JUMPS, "equal", "not_equal", "logical_and", "logical_or", "logical_not"}
PREDICATES = _FLAT - {"floor", "ceil", "sign"}  # these give masks
_SPECIAL = ("erf", "erfc", "expit", "ndtr")
_OWN: dict[str, Callable[..., Any]] = {
    # A product of slopes, in which a branch that is not taken has the factor 0 and may be NaN.
    "chain": lambda a, b: np.where(a == 0, 0.0, a * b),
    # These mark where an imported model is undefined. Inside its domain they make no kink.
    "below": lambda a, b: 1.0 - (a >= b),  # true for NaN too
    "fractional": lambda a: 1.0 * (a != np.floor(a)),
    "undefined_if": lambda a, outside: np.where(outside, np.nan, a),
}


@cache
def numeric(name: str) -> Callable[..., Any]:
    """Return the function on arrays of floats. Truth values are 0.0 and 1.0."""
    if name in _OWN:
        return _OWN[name]
    if name in _SPECIAL:
        from scipy import special  # SciPy is slow to import

        return getattr(special, name)
    function = getattr(np, name)
    return (lambda *operands: function(*operands) * 1.0) if name in _FLAT else function


def _larger(a: Any, b: Any, y: Any) -> Any:
    """The slope of max(a, b) in a. At a tie each operand gets half."""
    return 0.5 * (a > b) + 0.5 * (a >= b)


def _smaller(a: Any, b: Any, y: Any) -> Any:
    return _larger(b, a, y)


def _skipping_nan(slope: Callable[..., Any]) -> tuple[Slope, Slope]:
    """Return the slopes of fmax or fmin, each of which is 1 where the other operand is NaN."""
    return (
        lambda a, b, y: slope(a, b, y) + np.isnan(b),
        lambda a, b, y: slope(b, a, y) + np.isnan(a),
    )


def _one(*_: Any) -> float:
    return 1.0


SLOPES: dict[str, tuple[Slope, ...]] = {
    **dict.fromkeys(_FLAT, (None, None)),
    "add": (_one, _one),
    "subtract": (_one, lambda a, b, y: -1.0),
    "multiply": (lambda a, b, y: b, lambda a, b, y: a),
    "divide": (lambda a, b, y: 1 / b, lambda a, b, y: -y / b),
    "power": (
        lambda a, b, y: b * a ** (b - 1 + (b == 0)),
        lambda a, b, y: y * np.log(a + (a == 0)),
    ),
    "fmod": (_one, lambda a, b, y: (y - a) / b),
    "hypot": (lambda a, b, y: a / y, lambda a, b, y: b / y),
    "arctan2": (lambda a, b, y: b / (a * a + b * b), lambda a, b, y: -a / (a * a + b * b)),
    "logaddexp": (lambda a, b, y: np.exp(a - y), lambda a, b, y: np.exp(b - y)),
    "where": (None, lambda c, a, b, y: c != 0, lambda c, a, b, y: c == 0),
    "maximum": (_larger, _smaller),
    "minimum": (_smaller, _larger),
    "fmax": _skipping_nan(_larger),
    "fmin": _skipping_nan(_smaller),
    "positive": (_one,),
    "negative": (lambda a, y: -1.0,),
    "absolute": (lambda a, y: np.sign(a),),
    "square": (lambda a, y: 2 * a,),
    "reciprocal": (lambda a, y: -y * y,),
    "sqrt": (lambda a, y: 0.5 / y,),
    "cbrt": (lambda a, y: 1 / (3 * y * y),),
    "exp": (lambda a, y: y,),
    "exp2": (lambda a, y: math.log(2) * y,),
    "expm1": (lambda a, y: np.exp(a),),
    "log": (lambda a, y: 1 / a,),
    "log2": (lambda a, y: 1 / math.log(2) / a,),
    "log10": (lambda a, y: 1 / math.log(10) / a,),
    "log1p": (lambda a, y: 1 / (1 + a),),
    "sin": (lambda a, y: np.cos(a),),
    "cos": (lambda a, y: -np.sin(a),),
    "tan": (lambda a, y: 1 + y * y,),
    "sinh": (lambda a, y: np.cosh(a),),
    "cosh": (lambda a, y: np.sinh(a),),
    "tanh": (lambda a, y: np.cosh(a) ** -2,),
    "arcsin": (lambda a, y: (1 - a * a) ** -0.5,),
    "arccos": (lambda a, y: -((1 - a * a) ** -0.5),),
    "arctan": (lambda a, y: 1 / (1 + a * a),),
    "arcsinh": (lambda a, y: 1 / np.hypot(a, 1),),
    "arccosh": (lambda a, y: (a * a - 1) ** -0.5,),
    "arctanh": (lambda a, y: 1 / (1 - a * a),),
    "erf": (lambda a, y: 2 / math.sqrt(math.pi) * np.exp(-a * a),),
    "erfc": (lambda a, y: -2 / math.sqrt(math.pi) * np.exp(-a * a),),
    "ndtr": (lambda a, y: np.exp(-a * a / 2) / math.sqrt(2 * math.pi),),
    "expit": (lambda a, y: y * numeric("expit")(-a),),
}
ELEMENTWISE = {*SLOPES, *ALIASES}  # those that F may call
SLOPES |= {"below": (None, None), "fractional": (None,), "undefined_if": (_one, None)}
