"""The array operations of one trace.

Every value has a number, and a traced array is just an integer array of these. So NumPy itself does
all its indexing, reshaping and assignment, views included, and only arithmetic leaves a step.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from problems.arrays import Array, all_true, any_true
from problems.evaluation.tracing.elementwise import JUMPS, SLOPES, numeric

MOST_NUMBERS = 60_000_000
ZERO, ONE = 0, 1  # the nodes of those constants


class Untraceable(TypeError):
    """F does something that a symbolic trace cannot follow, or not at a fair cost."""


@dataclass(slots=True)
class Step:
    """An "input", an elementwise function of operands that broadcast, or a "product".

    That is of a constant matrix, dense or CSR, and one operand with two axes.
    """

    name: str
    operands: tuple[Array, ...]
    first: int
    shape: tuple[int, ...]
    matrix: Any = None

    @property
    def nodes(self) -> slice:
        return slice(self.first, self.first + prod(self.shape))

    def entries(self) -> tuple[Array, Array, Array]:
        """The rows, columns and values of the matrix's nonzeros."""
        rows, columns = self.matrix.nonzero()
        dense = isinstance(self.matrix, np.ndarray)
        values = self.matrix[rows, columns] if dense else self.matrix.data[self.matrix.data != 0]
        return rows, columns, values

    def operations(self) -> int:
        if self.matrix is None:
            return prod(self.shape)
        dense = isinstance(self.matrix, np.ndarray)
        return int(np.count_nonzero(self.matrix) if dense else self.matrix.nnz) * self.shape[1]


def with_room(values: Array, size: int) -> Array:
    if size <= len(values):
        return values
    larger = np.empty(max(size, 2 * len(values)), values.dtype)
    larger[: len(values)] = values
    return larger


class Tape:
    def __init__(self, most_steps: float = np.inf) -> None:
        self.steps: list[Step] = []
        self.value = np.array([0.0, 1.0])  # of each number that is a constant
        self.owner = np.array([-1, -1], dtype=np.int32)  # the step of each other number
        self.count, self.most_steps = 2, most_steps
        self.refusal: str | None = None  # kept, since F may catch the exception and go on
        self.ended_at: Array | None = None  # the inputs' values, for symbols that F has kept
        # The inputs that are parameters, and values for all inputs, if the model may look at those.
        self.known: tuple[Array, Array] | None = None
        self.guards: dict[int, float] = {}  # what it has seen, by number

    def refuse(self, reason: str) -> Untraceable:
        self.refusal = self.refusal or reason
        return Untraceable(reason)

    @contextmanager
    def reopened(self) -> Iterator[None]:
        """Let a finished tape take more steps, such as those of a derivative."""
        ended_at, self.ended_at = self.ended_at, None
        try:
            yield
        finally:
            self.ended_at = ended_at

    def input(self, shape: tuple[int, ...]) -> Array:
        return self._step("input", (), shape) if prod(shape) else np.zeros(shape, dtype=int)

    def inputs(self) -> Array:
        parts = [np.r_[step.nodes] for step in self.steps if step.name == "input"]
        return np.concatenate(parts)

    def constants(self, values: Array) -> Array:
        if values.dtype.kind == "c":
            raise self.refuse("F computes with complex numbers")
        if values.ndim == 0 and (value := float(values)) in (0.0, 1.0):
            return np.array(int(value))
        first, nodes = self.count, self._new(values.shape, -1)
        self.value[first : self.count] = values.astype(float, copy=False).ravel()
        return nodes

    def is_constant(self, nodes: Array) -> bool:
        return all_true(self.owner[nodes] < 0)

    def apply(self, name: str, *operands: Array) -> Array:
        if all(map(self.is_constant, operands)):
            return self.constants(np.asarray(numeric(name)(*(self.value[a] for a in operands))))
        shape = operands[0].shape if len(operands) == 1 else np.broadcast(*operands).shape
        return self._step(name, tuple(a.copy() for a in operands), shape)

    def product(self, matrix: Any, operand: Array) -> Array:
        if self.is_constant(operand):
            return self.constants(matrix @ self.value[operand])
        shape = matrix.shape[0], operand.shape[1]
        return self._step("product", (operand.copy(),), shape, matrix)

    def behind(self, nodes: Array) -> Iterator[Step]:
        """The steps that these nodes need, in their order."""
        needed = np.zeros(len(self.steps) + 1, dtype=bool)  # the last is for constants
        needed[self.owner[nodes]] = True
        for k in reversed(range(len(self.steps))):
            for operand in self.steps[k].operands if needed[k] else ():
                needed[self.owner[operand]] = True
        return (self.steps[k] for k in np.flatnonzero(needed[:-1]).tolist())

    def by_owner(self, flat: Array) -> Iterator[tuple[int, Array | slice]]:
        """Each step that makes some of these nodes, with -1 for constants, and their places."""
        owners = self.owner[flat]
        if len(flat) and not any_true(owners != owners[0]):
            yield int(owners[0]), slice(None)
        elif len(flat):
            order = np.argsort(owners, kind="stable")
            for places in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
                yield int(owners[places[0]]), places

    def _step(
        self, name: str, operands: tuple[Array, ...], shape: tuple[int, ...], matrix: Any = None
    ) -> Array:
        if len(self.steps) >= self.most_steps:
            raise self.refuse("F takes so many steps that tracing would cost more than it saves")
        self.steps.append(Step(name, operands, self.count, shape, matrix))
        return self._new(shape, len(self.steps) - 1)

    def _new(self, shape: tuple[int, ...], owner: int) -> Array:
        first, end = self.count, self.count + prod(shape)
        if end > MOST_NUMBERS:
            raise self.refuse("F is too large and dense for symbolic derivatives")
        self.value, self.owner = with_room(self.value, end), with_room(self.owner, end)
        self.owner[first:end], self.count = owner, end
        return np.arange(first, end).reshape(shape)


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
            degree[step.nodes] = own.ravel()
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
        own = felt[step.nodes].reshape(step.shape)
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
