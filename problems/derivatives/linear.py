"""Which rows of F are linear, as its symbols prove."""

from typing import Any

import numpy as np

from problems.arrays import Array
from problems.calls import LowRank
from problems.derivatives.tracing.dependence import CONSTANT, LINEAR, OTHER, degrees
from problems.derivatives.tracing.tape import Untraceable
from problems.derivatives.tracing.trace import trace
from problems.problem import Problem


def linear_rows(problem: Problem, x: Array) -> tuple[Array, Any] | None:
    """The rows with constant slopes and no jump, and the exact Jacobian at the one point x.

    None if F cannot be, or may not be, seen as symbols.
    """
    from problems.derivatives.compiled import Batched  # CasADi is slow to import

    if isinstance(problem.F, Batched) and problem.jacobian is not None:
        return _linear(problem.F.function), problem.jacobian(x)[0]
    if not problem.trace:
        return None
    try:
        with np.errstate(all="ignore"), problem.surroundings():
            traced = trace(problem)
            (J,) = traced.jacobian(x)
    except Untraceable:
        return None
    linear = degrees(traced.tape, traced.f, traced.x) < OTHER
    return linear, J.S + J.U @ J.V if isinstance(J, LowRank) else J


def _linear(function: Any) -> Array:
    """By a walk through a CasADi function's operations, since its derivatives show no jumps."""
    import casadi as ca

    degree, rows = [CONSTANT] * function.sz_w(), np.ones(function.numel_out(0), dtype=bool)
    places = function.sparsity_out(0).row()
    for k in range(function.n_instructions()):
        operation, (*_, out) = function.instruction_id(k), function.instruction_output(k)
        if operation in (ca.OP_INPUT, ca.OP_CONST):
            degree[out] = LINEAR if operation == ca.OP_INPUT else CONSTANT
            continue
        inputs = [degree[i] for i in function.instruction_input(k)]
        if operation == ca.OP_OUTPUT:
            rows[places[out]] = inputs[0] != OTHER
        elif operation in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_ASSIGN):
            degree[out] = max(inputs)
        elif operation == ca.OP_MUL or (operation == ca.OP_DIV and inputs[1] == CONSTANT):
            degree[out] = min(sum(inputs), OTHER)
        else:
            degree[out] = OTHER if any(inputs) else CONSTANT
    return rows
