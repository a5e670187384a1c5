"""A tape as CasADi's scalar expressions: dear to build, and the quickest for small arrays."""

import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from problems.arrays import Array
from problems.derivatives.symbols import Symbols
from problems.derivatives.tracing.tape import Step, Tape

_SAME = "exp expm1 log log10 log1p sqrt sin cos tan sinh cosh tanh floor ceil sign erf hypot"
_SAME += " fmax fmin fmod arcsin arccos arctan arctan2 arcsinh arccosh arctanh"
TAIL = 3.5  # standard deviations; beyond it, 1 + erf has lost three digits


def expressions(tape: Tape, *wanted: Array) -> list[Any]:
    """A column of CasADi's expressions for each array of numbers."""
    symbols, places = Symbols(), np.zeros(tape.count, dtype=int)

    def column(numbers: Array) -> Any:
        flat = numbers.ravel()
        if len(constants := flat[tape.owner[flat] < 0]):
            places[constants] = symbols.constants(tape.value[constants])
        return symbols.column(places[flat])

    for step in tape.behind(np.concatenate([numbers.ravel() for numbers in wanted])):
        if not (size := math.prod(step.shape)):
            continue
        if step.name == "input":
            made = ca.SX.sym("x", size)
        elif step.name == "product":
            made = _product(step, column(step.operands[0]))
        else:
            spread = (a if a.size == 1 else np.broadcast_to(a, step.shape) for a in step.operands)
            made = _SYMBOLIC[step.name](*map(column, spread))
        places[step.numbers] = symbols.add(made, (size,))
    return [column(numbers) for numbers in wanted]


def _product(step: Step, operand: Any) -> Any:
    """The matrix's zeros leave no mark in the Jacobian. CasADi's order is the transpose of ours."""
    rows, columns, values = step.entries()
    inner, (outer, width) = step.matrix.shape[1], step.shape
    constant = ca.DM.triplet(columns.tolist(), rows.tolist(), ca.DM(values), inner, outer)
    return ca.vec(ca.densify(ca.mtimes(ca.reshape(operand, width, inner), constant)))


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


_SYMBOLIC: dict[str, Callable[..., Any]] = {name: getattr(ca, name) for name in _SAME.split()}
_SYMBOLIC |= {
    "add": ca.plus,
    "subtract": ca.minus,
    "multiply": ca.times,
    "divide": ca.rdivide,
    "power": ca.power,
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
    "logical_or": ca.logic_or,
    "logical_not": ca.logic_not,
    "where": ca.if_else,
    "negative": lambda a: -a,
    "positive": lambda a: a,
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
