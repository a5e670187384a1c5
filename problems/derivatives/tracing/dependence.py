"""How the numbers of a tape depend on x: smoothly, by jumps, or linearly."""

from typing import Any

import numpy as np

from problems.arrays import Array
from problems.derivatives.tracing.elementwise import JUMPS, SLOPES
from problems.derivatives.tracing.tape import Step, Tape

CONSTANT, LINEAR, OTHER = range(3)
ADDITIVE = ("add", "subtract", "negative", "positive")


def degrees(tape: Tape, f: Array, x: Array, jumps: bool = True) -> Array:
    """CONSTANT, LINEAR or OTHER for each of f. Without `jumps`, a step function is constant."""
    degree = np.zeros(tape.count, dtype=np.int8)
    degree[x] = LINEAR
    for step in tape.behind(f):
        own: Any = np.zeros(step.shape, dtype=np.int8)
        operands = [degree[a] for a in _operands(step, jumps)]
        if step.name == "product":
            own = sum(_pattern(step) @ (operands[0] > k) > 0 for k in (CONSTANT, LINEAR))
        elif step.name == "multiply":
            own = np.minimum(operands[0] + operands[1], OTHER)
        elif step.name == "divide":
            own = np.maximum(operands[0], OTHER * (operands[1] > 0))
        else:
            for operand in operands:
                own = np.maximum(own, operand if step.name in ADDITIVE else OTHER * (operand > 0))
        if step.name != "input":
            degree[step.numbers] = own.ravel()
    return degree[f]


def only_jumps(tape: Tape, f: Array, x: Array) -> bool:
    """Whether some row depends on x, or some variable moves F, by jumps alone."""
    if not any(step.name in JUMPS for step in tape.steps):
        return False
    rows = [degrees(tape, f, x, jumps) > CONSTANT for jumps in (True, False)]
    variables = [_felt(tape, f, jumps)[x] for jumps in (True, False)]
    return any((every != smooth).any() for every, smooth in (rows, variables))


def _felt(tape: Tape, f: Array, jumps: bool) -> Array:
    felt = np.zeros(tape.count, dtype=bool)
    felt[f] = True
    for step in reversed(list(tape.behind(f))):
        own = felt[step.numbers].reshape(step.shape)
        own = own if step.matrix is None else _pattern(step).T @ own > 0
        for operand in _operands(step, jumps):
            felt[np.broadcast_to(operand, own.shape)[own]] = True
    return felt


def _operands(step: Step, jumps: bool) -> list[Array]:
    if jumps or step.name not in SLOPES:
        return list(step.operands)
    return [a for a, slope in zip(step.operands, SLOPES[step.name], strict=False) if slope]


def _pattern(step: Step) -> Any:
    return (step.matrix != 0) * 1.0
