"""One-point F and Jacobian for the peers, as fast as we can make them.

A one-point call of a batched NumPy function is slow, and would flatter us. So each library F is
traced into CasADi and called through buffers, wherever that is the faster of the two.
"""

import timeit
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

import casadi as ca
import numpy as np

from problems import Problem
from problems.arrays import Array
from problems.bounds import Box
from problems.evaluation.tracing.compiled import expressions
from problems.evaluation.tracing.tape import Untraceable
from problems.evaluation.tracing.trace import trace
from problems.tracebacks import is_library
from solvers.reformulation import Reformulation

Function = Callable[[Array], Array]


@dataclass
class FastCalls:
    F: Function
    jacobian: Function
    phi: Function  # the Fischer-Burmeister system
    phi_jacobian: Function


def fast_calls(problem: Problem) -> FastCalls:
    plain = _from_numpy(problem)
    try:
        traced = _from_casadi(problem)
    except Untraceable:
        return plain
    x = np.clip(problem.starts[0] + 0.1, problem.lower, problem.upper)

    def faster(name: str) -> Function:
        both = getattr(plain, name), getattr(traced, name)
        return min(both, key=lambda call: min(timeit.repeat(lambda: call(x), number=20, repeat=3)))

    return FastCalls(*map(faster, ("F", "jacobian", "phi", "phi_jacobian")))


def _from_numpy(problem: Problem) -> FastCalls:
    reformulation, jacobian = (
        Reformulation(Box(problem.lower, problem.upper), 0.0),
        problem.jacobian,
    )
    assert jacobian is not None

    def phi_jacobian(x: Array) -> Array:
        (by_x,), (by_f,) = reformulation.partials(x[None], problem.F(x[None]))
        return by_f[:, None] * jacobian(x[None])[0] + np.diag(by_x)

    return FastCalls(
        lambda x: problem.F(x[None])[0],
        lambda x: jacobian(x[None])[0],
        lambda x: reformulation.phi(x[None], problem.F(x[None]))[0],
        phi_jacobian,
    )


def _from_casadi(problem: Problem) -> FastCalls:
    def foreign(file: str | None) -> bool:  # so that the library's helpers are traced too
        return is_library(file) and "library" not in str(file)

    with patch("problems.evaluation.tracing.rebinding.is_library", foreign):
        traced = trace(problem)
    x, f = expressions(traced.tape, traced.x, traced.f)

    def fb(a: Any, b: Any) -> Any:
        return ca.sqrt(a * a + b * b + 1e-300) - a - b

    rows = []
    for i, (low, high) in enumerate(zip(problem.lower, problem.upper, strict=True)):
        inner = fb(high - x[i], -f[i]) if high < np.inf else f[i]
        rows.append(
            x[i] - low if low == high else fb(x[i] - low, inner) if low > -np.inf else -inner
        )
    phi = ca.vertcat(*rows)
    outputs = f, ca.jacobian(f, x), phi, ca.jacobian(phi, x)
    return FastCalls(*(_buffered(x, output) for output in outputs))


def _buffered(x: Any, expression: Any) -> Function:
    rows, columns = expression.shape
    argument, result = np.zeros(rows), np.zeros(rows if expression.is_column() else (rows, columns))
    function: Any = ca.Function("f", [x], [ca.densify(expression.T)])
    buffer, evaluate = function.buffer()
    buffer.set_arg(0, argument.data)
    buffer.set_res(0, result.reshape(-1).data)

    def call(point: Array, _alive: Any = buffer) -> Array:
        argument[:] = point
        evaluate()
        return result.copy()

    return call
