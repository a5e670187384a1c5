"""From the graph of an .nl file to CasADi expressions, with one call per operator and depth."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from problems.derivatives.symbols import Symbols
from problems.modelling.nl.domain import faults_of
from problems.modelling.nl.graph import Graph


def _truncated(a: Any) -> Any:
    return ca.sign(a) * ca.floor(ca.fabs(a))


def _rounded(a: Any, places: Any) -> Any:
    return _truncated(a * 10**places + ca.sign(a) / 2) / 10**places


_NAMED = "tanh tan sqrt sinh sin log10 log exp cosh cos atanh atan2 atan asinh asin acosh acos"
OPERATORS: dict[int, Callable[..., Any]] = {
    **{opcode: getattr(ca, name) for opcode, name in enumerate(_NAMED.split(), 37)},
    **dict(enumerate([ca.plus, ca.minus, ca.times, ca.rdivide, ca.fmod, ca.power])),
    **dict(enumerate([ca.fmin, ca.fmax, ca.floor, ca.ceil, ca.fabs, lambda a: -a], 11)),
    **dict(enumerate([ca.logic_or, ca.logic_and, ca.lt, ca.le, ca.eq], 20)),
    **dict(enumerate([ca.ge, ca.gt, ca.ne], 28)),
    6: lambda a, b: ca.fmax(a - b, 0),
    34: ca.logic_not,
    35: ca.if_else,
    55: lambda a, b: _truncated(a / b),
    56: lambda a, digits: _rounded(a, digits - 1 - ca.floor(ca.log10(ca.fabs(a) + 1e-200))),
    57: _rounded,
    58: lambda a, places: _truncated(a * 10**places) / 10**places,
    72: ca.if_else,
    73: lambda a, b: ca.eq(ca.logic_not(a), ca.logic_not(b)),
    76: ca.power,
    77: lambda a: a * a,
    78: ca.power,
}


def expressions(graph: Graph, x: Any, nodes: list[int]) -> tuple[Any, Any]:
    """The column of these nodes' expressions, given that of the variables, and one to add to it.

    The second is NaN where the node is undefined, and 0 elsewhere.
    """
    symbols, numbers = Symbols(), np.zeros(len(graph.opcodes), dtype=int)
    numbers[: graph.n] = symbols.add(x, (graph.n,))
    numbers[list(graph.constants.values())] = symbols.constants(np.array(list(graph.constants)))
    faults = np.zeros_like(numbers)
    opcodes, operands = np.array(graph.opcodes), np.array(graph.operands).reshape(-1, 3)
    inner = np.flatnonzero(opcodes >= 0)
    kind = np.array(graph.depths)[inner] * 128 + opcodes[inner]
    order = np.argsort(kind, kind="stable")
    for group in np.split(inner[order], np.flatnonzero(np.diff(kind[order])) + 1):
        if len(group):
            opcode, used = opcodes[group[0]], [each for each in operands[group].T if each[0] >= 0]
            columns = [symbols.column(numbers[each]) for each in used]
            numbers[group] = symbols.add(OPERATORS[opcode](*columns), (len(group),))
            faults[group] = faults_of(symbols, opcode, columns, faults[np.array(used)])
    return symbols.column(numbers[nodes]), ca.if_else(symbols.column(faults[nodes]), np.nan, 0)
