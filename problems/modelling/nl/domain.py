"""Where the expressions of an .nl file are undefined.

Their values do not tell. CasADi simplifies sqrt(x)^2 to x and 0 log(x) to 0, and min, max and
comparisons swallow NaN. So each node has a second expression, its fault, which is positive if an
operation that the node needs has operands outside its domain, and otherwise 0.
"""

from collections.abc import Callable
from math import inf
from typing import Any

import casadi as ca

from problems.arrays import Array
from problems.derivatives.symbols import Symbols
from problems.modelling.nl.graph import AND, IF, MAX, MIN, OR


def _each(opcodes: list[int], rule: Callable[..., Any]) -> dict[int, Callable[..., Any]]:
    return dict.fromkeys(opcodes, rule)


def _nan(*operands: Any) -> Any:
    """As overflow leaves it, in inf - inf. CasADi would simplify a != a."""
    return sum(ca.logic_not(a <= inf) for a in operands)


def _power(a: Any, b: Any) -> Any:
    return (a < 0) * ca.ne(b, ca.floor(b)) + ca.eq(a, 0) * (b < 0)


_OUTSIDE: dict[int, Callable[..., Any]] = {
    **_each([3, 4, 55], lambda a, b: ca.eq(b, 0)),  # divisions
    **_each([5, 76, 78], _power),
    39: lambda a: a < 0,  # sqrt
    **_each([42, 43], lambda a: a <= 0),  # logarithms
    47: lambda a: ca.fabs(a) >= 1,  # atanh
    **_each([51, 53], lambda a: ca.fabs(a) > 1),  # asin, acos
    52: lambda a: a < 1,  # acosh
    **_each([6, MIN, MAX, 22, 23, 24, 28, 29, 30, 34, 73], _nan),
    **_each([IF, 72, AND, OR], lambda condition, *rest: _nan(condition)),
}
# The fault of the later operands, where the value of the first decides which of them are needed.
_NEEDED: dict[int, Callable[..., Any]] = {
    **_each([IF, 72], ca.if_else),
    AND: lambda first, second: ca.if_else(first, second, 0),
    OR: lambda first, second: ca.if_else(first, 0, second),
}


def faults_of(symbols: Symbols, opcode: int, values: list[Any], faults: Array) -> Array:
    """The faults of some nodes of one operator, from the values and faults of their operands.

    Faults are numbers on the symbols, with a row for each operand. Most are number 0, which is 0.
    """
    if opcode not in _OUTSIDE and ((faults != 0).sum(axis=0) <= 1).all():
        return faults.max(axis=0)
    first, *later = (symbols.column(row) for row in faults)
    total = first + (_NEEDED[opcode](values[0], *later) if opcode in _NEEDED else sum(later))
    if opcode in _OUTSIDE:
        total += _OUTSIDE[opcode](*values)
    return symbols.add(ca.densify(total), faults.shape[1:]) * (not total.is_zero())
