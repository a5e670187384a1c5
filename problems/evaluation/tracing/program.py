"""A tape as NumPy calls on a batch: one for each array operation, whatever the arrays' size."""

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.evaluation.tracing.elementwise import numeric
from problems.evaluation.tracing.tape import Step, Tape

ENTRIES = 2**16  # of the largest array, over all the points that are taken together

Made = dict[int, Array]  # (B, size) by step; under -1, all the inputs
Fetch = Callable[[Made], Array]


class Program:
    """The values of these nodes, flat, at each row of inputs."""

    def __init__(self, tape: Tape, nodes: Array) -> None:
        self.calls: list[tuple[int, Fetch, list[int]]] = []  # with the arrays that each uses last
        self.size, last = nodes.size, dict[int, int]()
        inputs, widest = tape.inputs(), max(nodes.size, 1)
        for step in tape.behind(nodes):
            owner, used = int(tape.owner[step.first]), set[int]()
            if step.name == "input":
                first = int(np.searchsorted(inputs, step.first))
                call = _slice(-1, slice(first, first + prod(step.shape)), (prod(step.shape),))
            else:
                call = _call(tape, step, used)
            last |= dict.fromkeys(used, len(self.calls))
            self.calls.append((owner, call, []))
            widest = max(widest, prod(step.shape))
        self.result = _fetch(tape, nodes.ravel(), used := set[int]())
        for owner in last.keys() - used:
            self.calls[last[owner]][2].append(owner)
        self.width = max(1, ENTRIES // widest)

    def __call__(self, X: Array) -> Array:
        out = np.empty((len(X), self.size))
        for first in range(0, len(X), self.width):
            made = {-1: np.ascontiguousarray(X[first : first + self.width], dtype=float)}
            for owner, call, spent in self.calls:
                made[owner] = call(made).reshape(len(made[-1]), -1)
                for other in spent:
                    del made[other]
            out[first : first + self.width] = self.result(made)
        return out


def _call(tape: Tape, step: Step, used: set[int]) -> Fetch:
    if step.name != "product":
        function, axes = numeric(step.name), len(step.shape)
        padded = (a.reshape((1,) * (axes - a.ndim) + a.shape) for a in step.operands)
        operands = [_fetch(tape, a, used) for a in padded]
        return lambda made: function(*[operand(made) for operand in operands])
    matrix, operand = step.matrix, _fetch(tape, step.operands[0], used)
    if isinstance(matrix, np.ndarray):
        return lambda made: matrix @ operand(made)

    def sparse_product(made: Made) -> Array:
        columns = operand(made).transpose(1, 0, 2)
        product = matrix @ columns.reshape(len(columns), -1)
        return np.ascontiguousarray(product.reshape(-1, *columns.shape[1:]).transpose(1, 0, 2))

    return sparse_product


def _fetch(tape: Tape, nodes: Array, used: set[int]) -> Fetch:
    """With a leading batch axis, unless they are all constants."""
    flat, shape = nodes.ravel(), nodes.shape
    if tape.is_constant(flat):
        constant: Any = tape.value[nodes] if flat.size != 1 else tape.value[flat[0]]
        return lambda made: constant
    parts = [
        (
            owner,
            _index(np.arange(len(flat))[places]),
            _index(flat[places] - tape.steps[owner].first),
        )
        for owner, places in tape.by_owner(flat)
        if owner >= 0
    ]
    used.update(owner for owner, _, _ in parts)
    constants = np.where(tape.owner[flat] < 0, tape.value[flat], 0.0)
    mixed = bool(tape.owner[flat].min() < 0)
    if len(parts) == 1 and not mixed:
        return _slice(parts[0][0], parts[0][2], shape)
    pieces = [(places, _slice(owner, index, (-1,))) for owner, places, index in parts]

    def assemble(made: Made) -> Array:
        out = np.empty((len(made[-1]), len(constants)))
        if mixed:
            out[:] = constants
        for places, piece in pieces:
            out[:, places] = piece(made)
        return out.reshape(-1, *shape)

    return assemble


def _slice(owner: int, index: Array | slice, shape: tuple[int, ...]) -> Fetch:
    """Contiguous, since NumPy's functions may round differently on arrays that are not."""
    if isinstance(index, slice):
        return lambda made: np.ascontiguousarray(made[owner][:, index]).reshape(
            len(made[-1]), *shape
        )
    return lambda made: made[owner].take(index, axis=1).reshape(len(made[-1]), *shape)


def _index(places: Array) -> Array | slice:
    first, stop = int(places[0]), int(places[-1]) + 1
    return (
        slice(first, stop)
        if stop - first == len(places) and (np.diff(places) == 1).all()
        else places
    )
