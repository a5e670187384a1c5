"""Which rows of F are linear, as its symbols prove."""

from typing import Any

import casadi as ca
import numpy as np

from problems.arrays import Array
from problems.derivatives.compiled import Batched
from problems.derivatives.tracing.tape import Untraceable
from problems.derivatives.tracing.trace import trace
from problems.problem import Problem


def linear_rows(problem: Problem, x: Array) -> tuple[Array, Any] | None:
    """The rows with constant slopes and no jump, and the exact Jacobian at the one point x.

    None if F cannot be, or may not be, seen as symbols.
    """
    F, jacobian = problem.F, problem.jacobian
    if not isinstance(F, Batched) or jacobian is None:
        if not problem.trace:
            return None
        try:
            with np.errstate(all="ignore"), problem.surroundings():
                F, jacobian = trace(problem)
        except Untraceable:
            return None
    return _linear(F.function), jacobian(x)[0]


def _linear(function: Any) -> Array:
    """By a walk through its operations, since derivatives show neither jumps nor fmax."""
    CONSTANT, LINEAR, OTHER = range(3)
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
