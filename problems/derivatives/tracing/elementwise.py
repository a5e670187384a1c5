"""NumPy's and SciPy's elementwise functions, by name, in CasADi's terms."""

import math
from collections.abc import Callable
from typing import Any

import casadi as ca

_SAME = "exp expm1 log log10 log1p sqrt sin cos tan sinh cosh tanh floor ceil sign erf hypot fabs"
_SAME += " fmax fmin fmod arcsin arccos arctan arctan2 arcsinh arccosh arctanh"

# Those that jump, and have slope 0 elsewhere.
STEPS = {"floor", "ceil", "sign", "less", "less_equal", "greater", "greater_equal"}
TAIL = 3.5  # standard deviations; beyond it, 1 + erf has lost three digits


def _expit(a: Any) -> Any:
    small = ca.exp(ca.if_else(a < 0, a, -a))  # not fabs, whose slope at 0 is 0
    return ca.if_else(a < 0, small, 1) / (1 + small)


def _ndtr(a: Any) -> Any:
    """CasADi has no erfc, so the lower tail is Laplace's continued fraction for Mills's ratio."""
    t = ca.fmin(ca.fmax(-a, 1.0), 40.0)  # finite slopes even where the tail is not used
    fraction = t * t + 61
    for k in range(15, 0, -1):
        fraction = t * t + (4 * k - 3) - 2 * k * (2 * k - 1) / fraction
    tail = t * ca.exp(-t * t / 2) / (math.sqrt(2 * math.pi) * fraction)
    return ca.if_else(a < -TAIL, tail, (1 + ca.erf(a / math.sqrt(2))) / 2)


ELEMENTWISE: dict[str, Callable[..., Any]] = {name: getattr(ca, name) for name in _SAME.split()}
ELEMENTWISE |= {
    "add": ca.plus,
    "subtract": ca.minus,
    "multiply": ca.times,
    "divide": ca.rdivide,
    "power": ca.power,
    "float_power": ca.power,
    "absolute": ca.fabs,
    "maximum": ca.fmax,
    "minimum": ca.fmin,
    "less": ca.lt,
    "less_equal": ca.le,
    "greater": ca.gt,
    "greater_equal": ca.ge,
    "equal": ca.eq,
    "not_equal": ca.ne,
    "logical_and": ca.logic_and,
    "bitwise_and": ca.logic_and,
    "logical_or": ca.logic_or,
    "bitwise_or": ca.logic_or,
    "logical_not": ca.logic_not,
    "invert": ca.logic_not,
    "where": ca.if_else,
    "negative": lambda a: -a,
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "cbrt": lambda a: ca.sign(a) * ca.fabs(a) ** (1 / 3),
    "exp2": lambda a: 2.0**a,
    "log2": lambda a: ca.log(a) / math.log(2),
    "logaddexp": lambda a, b: ca.fmax(a, b) + ca.log1p(ca.exp(-ca.fabs(a - b))),
    "expit": _expit,
    "ndtr": _ndtr,
    "erfc": lambda a: 2 * _ndtr(-math.sqrt(2) * a),
}
