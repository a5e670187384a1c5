"""A tape as NumPy calls on a batch: one call for each step, whatever the size of its arrays.

All the indexing is worked out beforehand. Each step becomes a closure that gathers its operands
from the results of earlier steps, and a result is dropped as soon as nothing else needs it.
"""

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.evaluation.tracing.elementwise import numeric
from problems.evaluation.tracing.tape import Step, Tape

CHUNK_ENTRIES = 2**16  # a batch is cut up so that its largest array stays in the cache
INPUTS = -1

Computed = dict[int, Array]  # the result of each step by its index, and INPUTS: all (runs, size)
Compute = Callable[[Computed], Array]


class Program:
    """Maps the tape's inputs, (runs, inputs), to the values of `nodes`, (runs, nodes.size)."""

    def __init__(self, tape: Tape, nodes: Array) -> None:
        self.size = nodes.size
        # For each step: its index, its closure, and the results that may be dropped after it.
        self.calls: list[tuple[int, Compute, list[int]]] = []
        last_use: dict[int, int] = {}
        inputs = tape.inputs()
        largest = max(nodes.size, 1)
        for step in tape.needed_steps(nodes):
            size = prod(step.shape)
            used: set[int] = set()
            if step.name == "input":
                first = int(np.searchsorted(inputs, step.first))
                call = _take(INPUTS, slice(first, first + size), (size,))
            else:
                call = _operation(tape, step, used)
            last_use |= dict.fromkeys(used, len(self.calls))
            self.calls.append((int(tape.owner[step.first]), call, []))
            largest = max(largest, size)
        kept: set[int] = set()
        self.result = _gather(tape, nodes.ravel(), kept)
        for owner in last_use.keys() - kept:
            self.calls[last_use[owner]][2].append(owner)
        self.chunk = max(1, CHUNK_ENTRIES // largest)

    def __call__(self, X: Array) -> Array:
        out = np.empty((len(X), self.size))
        for first in range(0, len(X), self.chunk):
            chunk = np.ascontiguousarray(X[first : first + self.chunk], dtype=float)
            computed = {INPUTS: chunk}
            for owner, call, spent in self.calls:
                computed[owner] = call(computed).reshape(len(chunk), -1)
                for other in spent:
                    del computed[other]
            out[first : first + self.chunk] = self.result(computed)
        return out


def _operation(tape: Tape, step: Step, used: set[int]) -> Compute:
    """Return the closure of one step, and add the steps that it reads to `used`."""
    if step.name != "product":
        function, axes = numeric(step.name), len(step.shape)
        # Operands get all the axes, so that broadcasting leaves the batch's axis in front.
        padded = (a.reshape((1,) * (axes - a.ndim) + a.shape) for a in step.operands)
        operands = [_gather(tape, a, used) for a in padded]
        return lambda computed: function(*[operand(computed) for operand in operands])
    matrix, operand = step.matrix, _gather(tape, step.operands[0], used)
    if isinstance(matrix, np.ndarray):
        return lambda computed: matrix @ operand(computed)

    def sparse_product(computed: Computed) -> Array:
        columns = operand(computed).transpose(1, 0, 2)
        product = matrix @ columns.reshape(len(columns), -1)
        return np.ascontiguousarray(product.reshape(-1, *columns.shape[1:]).transpose(1, 0, 2))

    return sparse_product


def _gather(tape: Tape, nodes: Array, used: set[int]) -> Compute:
    """Return a closure for the values of these nodes, and add the steps that it reads to `used`.

    The values have the shape (runs, *nodes.shape), or no axis of runs if they are all constants.
    """
    flat, shape = nodes.ravel(), nodes.shape
    if tape.is_constant(flat):
        constant: Any = tape.value[nodes] if flat.size != 1 else tape.value[flat[0]]
        return lambda computed: constant
    sources = []
    for owner, places in tape.by_owner(flat):
        if owner >= 0:
            used.add(owner)
            sources.append((owner, places, _as_slice(flat[places] - tape.steps[owner].first)))
    has_constants = bool(tape.owner[flat].min() < 0)
    if len(sources) == 1 and not has_constants:
        owner, _, index = sources[0]
        return _take(owner, index, shape)
    constants = np.where(tape.owner[flat] < 0, tape.value[flat], 0.0)
    pieces = [
        (_as_slice(np.arange(len(flat))[places]), _take(owner, index, (-1,)))
        for owner, places, index in sources
    ]

    def assemble(computed: Computed) -> Array:
        out = np.empty((len(computed[INPUTS]), len(constants)))
        if has_constants:
            out[:] = constants
        for places, piece in pieces:
            out[:, places] = piece(computed)
        return out.reshape(-1, *shape)

    return assemble


def _take(owner: int, index: Array | slice, shape: tuple[int, ...]) -> Compute:
    """Return a closure for some entries of one step's result.

    They are contiguous, since NumPy's functions may round differently on arrays that are not.
    """

    def take(computed: Computed) -> Array:
        whole = computed[owner]
        if isinstance(index, slice):
            return np.ascontiguousarray(whole[:, index]).reshape(len(whole), *shape)
        return whole.take(index, axis=1).reshape(len(whole), *shape)

    return take


def _as_slice(places: Array) -> Array | slice:
    """Return consecutive places as a slice, which is quicker, and others as they are."""
    first, stop = int(places[0]), int(places[-1]) + 1
    consecutive = stop - first == len(places) and (np.diff(places) == 1).all()
    return slice(first, stop) if consecutive else places
