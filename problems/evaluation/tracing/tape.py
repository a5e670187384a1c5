"""The tape: a list of array operations on nodes, and how those nodes depend on x.

A node is the integer by which one scalar is known. It is a constant, with its number in
`Tape.value`, or else an entry of the result of one step. Operands come before the steps that use
them, so one pass forwards evaluates the tape, and one pass backwards finds what a result needs.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from problems.arrays import Array, all_true, any_true
from problems.evaluation.tracing.elementwise import ADDITIVE, JUMPS, SLOPES, numeric

MAX_NODES = 60_000_000  # at 12 bytes each, before their derivatives
TOO_LARGE = "F is too large and dense for symbolic derivatives"
SHARED_UPDATE = "F updates a plain array in place, and may read it under another name"
ZERO, ONE = 0, 1  # the nodes of those two constants, on every tape
CONSTANT, LINEAR, NONLINEAR = range(3)  # the degrees of a node in x


class Untraceable(TypeError):
    """F does something that a trace cannot follow, or not at a fair cost."""


@dataclass(slots=True)
class Step:
    """One array operation. Its results are consecutive nodes, from `first` on, in C order.

    `name` is "input", "product", or an elementwise function of operands that broadcast. A product
    is of the constant `matrix`, dense or CSR, and one operand with two axes.
    """

    name: str
    operands: tuple[Array, ...]
    first: int
    shape: tuple[int, ...]
    matrix: Any = None
    is_replaced: bool = False  # by `merging`, so that it no longer counts towards the cost of F

    @property
    def nodes(self) -> slice:
        return slice(self.first, self.first + prod(self.shape))

    def entries(self) -> tuple[Array, Array, Array]:
        """Return the rows, columns and values of the matrix's nonzeros."""
        rows, columns = self.matrix.nonzero()
        if isinstance(self.matrix, np.ndarray):
            return rows, columns, self.matrix[rows, columns]
        return rows, columns, self.matrix.data[self.matrix.data != 0]

    def operations(self) -> int:
        """Return the number of scalar operations in this step."""
        if self.matrix is None:
            return prod(self.shape)
        dense = isinstance(self.matrix, np.ndarray)
        return int(np.count_nonzero(self.matrix) if dense else self.matrix.nnz) * self.shape[1]


def with_room(values: Array, size: int) -> Array:
    """Return the array, or a copy at least twice as long if it has fewer than `size` entries."""
    if size <= len(values):
        return values
    larger = np.zeros(max(size, 2 * len(values)), values.dtype)
    larger[: len(values)] = values
    return larger


class Tape:
    """The methods that write take and return integer arrays of nodes.

    Arithmetic on constants alone is done at once, and leaves no step.
    """

    def __init__(self, max_steps: float = np.inf) -> None:
        self.steps: list[Step] = []
        self.max_steps = max_steps
        self.count = 2  # of nodes
        self.value = np.array([0.0, 1.0])  # by node, for the constants
        self.owner = np.array([-1, -1], dtype=np.int32)  # by node: its step, or -1 for a constant
        self.refusal: str | None = None  # kept, since F may catch the exception and go on
        # Weak references to plain arrays that lack an update, and that F may still read.
        self.stale_arrays: dict[object, Any] = {}
        # Set when recording ends: the inputs at which a stand-in that F has kept is evaluated.
        self.ended_at: Array | None = None
        # A model may branch on its parameters. Then `known` holds their nodes, and values for all
        # the inputs. `guards` holds each value that the model has looked at, by node: the tape is
        # valid only for parameters that give the same values.
        self.known: tuple[Array, Array] | None = None
        self.guards: dict[int, float] = {}

    def refuse(self, reason: str) -> Untraceable:
        """Remember that the trace has failed, and return the exception to raise."""
        self.refusal = self.refusal or reason
        return Untraceable(reason)

    @contextmanager
    def reopened(self) -> Iterator[None]:
        """Let stand-ins record again on a finished tape, as they must to write a derivative."""
        ended_at, self.ended_at = self.ended_at, None
        try:
            yield
        finally:
            self.ended_at = ended_at

    def input(self, shape: tuple[int, ...]) -> Array:
        return self._step("input", (), shape) if prod(shape) else np.zeros(shape, dtype=int)

    def constants(self, values: Array) -> Array:
        if values.dtype.kind == "c":
            raise self.refuse("F computes with complex numbers")
        if values.ndim == 0 and float(values) in (0.0, 1.0):
            return np.array(ONE if float(values) else ZERO)
        first = self.count
        nodes = self._new_nodes(values.shape, owner=-1)
        self.value[first : self.count] = values.astype(float, copy=False).ravel()
        return nodes

    def apply(self, name: str, *operands: Array) -> Array:
        """Apply an elementwise function. The operands are copied, since F may assign to them."""
        if all(map(self.is_constant, operands)):
            return self.constants(np.asarray(numeric(name)(*(self.value[a] for a in operands))))
        shape = operands[0].shape if len(operands) == 1 else np.broadcast(*operands).shape
        return self._step(name, tuple(a.copy() for a in operands), shape)

    def product(self, matrix: Any, operand: Array) -> Array:
        """Multiply a constant matrix, dense or CSR, by nodes with two axes."""
        if self.is_constant(operand):
            return self.constants(matrix @ self.value[operand])
        shape = matrix.shape[0], operand.shape[1]
        return self._step("product", (operand.copy(),), shape, matrix)

    def replay(self, source: "Tape", results: Array, inputs: Array) -> Array:
        """Repeat here the steps behind the `results` of another tape, on these nodes as inputs."""
        here = np.zeros(source.count, dtype=int)
        constants = np.flatnonzero(source.owner[: source.count] < 0)
        here[constants] = self.constants(source.value[constants])
        here[source.inputs()] = inputs
        for step in source.needed_steps(results):
            operands = [here[operand] for operand in step.operands]
            if step.name == "product":
                here[step.nodes] = self.product(step.matrix, *operands).ravel()
            elif step.name != "input":
                here[step.nodes] = self.apply(step.name, *operands).ravel()
        return here[results]

    def inputs(self) -> Array:
        """Return the nodes of all the inputs, in the order in which a program takes them."""
        parts = [np.r_[step.nodes] for step in self.steps if step.name == "input"]
        return np.concatenate([np.zeros(0, dtype=int), *parts])

    def contents(self) -> tuple[Any, ...]:
        """Return a value that is equal for two tapes only if they have the same nodes and steps."""
        parts: list[Any] = [self.value[: self.count].tobytes()]
        for step in self.steps:
            arrays = step.operands if step.matrix is None else (*step.operands, *step.entries())
            parts.append((step.name, step.first, step.shape))
            parts += [(array.shape, array.tobytes()) for array in arrays]
        return tuple(parts)

    def is_constant(self, nodes: Array) -> bool:
        return all_true(self.owner[nodes] < 0)

    def needed_steps(self, nodes: Array) -> list[Step]:
        """Return the steps from which these nodes are computed, in the tape's order."""
        needed = np.zeros(len(self.steps) + 1, dtype=bool)  # the last entry is for constants
        needed[self.owner[nodes]] = True
        for k in reversed(range(len(self.steps))):
            if needed[k]:
                for operand in self.steps[k].operands:
                    needed[self.owner[operand]] = True
        return [self.steps[k] for k in np.flatnonzero(needed[:-1]).tolist()]

    def by_owner(self, flat: Array) -> Iterator[tuple[int, Array | slice]]:
        """Yield each step that makes some of these nodes (-1 for constants), and their places."""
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
        if len(self.steps) >= self.max_steps:
            raise self.refuse("F takes so many steps that tracing would cost more than it saves")
        self.steps.append(Step(name, operands, self.count, shape, matrix))
        return self._new_nodes(shape, owner=len(self.steps) - 1)

    def _new_nodes(self, shape: tuple[int, ...], owner: int) -> Array:
        first, end = self.count, self.count + prod(shape)
        if end > MAX_NODES:
            raise self.refuse(TOO_LARGE)
        self.value = with_room(self.value, end)
        self.owner = with_room(self.owner, end)
        self.owner[first:end] = owner
        self.count = end
        return np.arange(first, end).reshape(shape)


def degrees(tape: Tape, f: Array, x: Array, jumps: bool = True) -> Array:
    """Return whether each of the nodes f is CONSTANT, LINEAR or NONLINEAR in the inputs x.

    A step function such as floor(x) is nonlinear, or with `jumps=False` constant.
    """
    degree = np.zeros(tape.count, dtype=np.int8)
    degree[x] = LINEAR
    for step in tape.needed_steps(f):
        if step.name == "input":
            continue
        operands = [degree[a] for a in _operands(step, jumps)]
        own: Any = np.zeros(step.shape, dtype=np.int8)
        if step.name == "product":  # the highest degree among the terms of each sum
            own = sum(_pattern(step) @ (operands[0] > k) > 0 for k in (CONSTANT, LINEAR))
        elif step.name == "multiply":
            own = np.minimum(operands[0] + operands[1], NONLINEAR)
        elif step.name == "divide":
            own = np.maximum(operands[0], NONLINEAR * (operands[1] > CONSTANT))
        else:
            for operand in operands:
                through = operand if step.name in ADDITIVE else NONLINEAR * (operand > CONSTANT)
                own = np.maximum(own, through)
        degree[step.nodes] = own.ravel()
    return degree[f]


def is_step_function(tape: Tape, f: Array, x: Array) -> bool:
    """Whether some row depends on x, or some variable moves F, by jumps alone.

    The exact Jacobian then has a row or column of zeros, and differences serve better.
    """
    if not any(step.name in JUMPS for step in tape.steps):
        return False
    rows = [degrees(tape, f, x, jumps) > CONSTANT for jumps in (True, False)]
    variables = [_influences(tape, f, jumps)[x] for jumps in (True, False)]
    return any((at_all != smoothly).any() for at_all, smoothly in (rows, variables))


def _influences(tape: Tape, f: Array, jumps: bool) -> Array:
    """Return a mask of the nodes on which f depends."""
    mask = np.zeros(tape.count, dtype=bool)
    mask[f] = True
    for step in reversed(tape.needed_steps(f)):
        own = mask[step.nodes].reshape(step.shape)
        if step.matrix is not None:
            own = _pattern(step).T @ own > 0
        for operand in _operands(step, jumps):
            mask[np.broadcast_to(operand, own.shape)[own]] = True
    return mask


def _operands(step: Step, jumps: bool) -> list[Array]:
    """Return all the operands, or with `jumps=False` those in which the step has a slope."""
    if jumps or step.name not in SLOPES:
        return list(step.operands)
    return [a for a, slope in zip(step.operands, SLOPES[step.name], strict=False) if slope]


def _pattern(step: Step) -> Any:
    return (step.matrix != 0) * 1.0
