"""NumPy's and SciPy's elementwise functions, by name, in CasADi's terms."""

import math
from collections.abc import Callable
from typing import Any

import casadi as ca

_SAME = "exp expm1 log log10 log1p sqrt sin cos tan sinh cosh tanh floor ceil sign erf hypot fabs"
_SAME += " fmax fmin fmod arcsin arccos arctan arctan2 arcsinh arccosh arctanh"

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
    "expit": lambda a: (1 + ca.tanh(a / 2)) / 2,
    "ndtr": lambda a: (1 + ca.erf(a / math.sqrt(2))) / 2,
}
