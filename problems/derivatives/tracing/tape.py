"""The CasADi expressions of one trace, by number.

A traced array is just an integer array of these numbers, so NumPy itself does all its indexing,
reshaping and assignment, views included. Arithmetic takes one CasADi call per array, not per entry.
"""

from bisect import bisect_right
from typing import Any

import casadi as ca
import numpy as np

from problems.arrays import Array

MAX_OPERATIONS = 5_000_000


class Untraceable(TypeError):
    """F does something that a symbolic trace cannot follow."""


class Tape:
    def __init__(self) -> None:
        self.blocks: list[Any] = [ca.SX(0.0)]  # number 0 is the constant 0
        self.firsts = [0]
        self.count = 1
        self.operations = 0
        self.jumps = False  # whether a comparison, floor or the like was used
        self.refusal: str | None = None  # kept, since F may catch the exception and go on
        self.ended_at: tuple[Any, Array] | None = None  # the symbols, and a point for them

    def values(self, numbers: Array) -> Array:
        """What these expressions are worth at the point where the trace ended."""
        assert self.ended_at is not None
        x, point = self.ended_at
        return np.array(ca.Function("kept", [x], [self.column(numbers)])(point)).reshape(
            numbers.shape
        )

    def refuse(self, reason: str) -> Untraceable:
        self.refusal = self.refusal or reason
        return Untraceable(reason)

    def spend(self, operations: int) -> None:
        self.operations += operations
        if self.operations > MAX_OPERATIONS:
            raise self.refuse(f"F has more than {MAX_OPERATIONS:,} operations")

    def add(self, column: Any, shape: tuple[int, ...]) -> Array:
        """Numbers, in this shape, for a dense column of expressions."""
        numbers = np.arange(self.count, self.count + np.prod(shape, dtype=int)).reshape(shape)
        if numbers.size:
            self.blocks.append(column)
            self.firsts.append(self.count)
            self.count += numbers.size
        return numbers

    def constants(self, values: Array) -> Array:
        if values.dtype.kind == "c":
            raise self.refuse("F computes with complex numbers")
        return self.add(ca.SX(ca.DM(values.astype(float).ravel())), values.shape)

    def column(self, numbers: Array) -> Any:
        """The expressions with these numbers, in C order."""
        flat = numbers.ravel()
        if len(flat) == 1:
            block = bisect_right(self.firsts, flat[0]) - 1
            return self.blocks[block].nz[int(flat[0]) - self.firsts[block]]
        order = np.argsort(flat, kind="stable")
        ordered, parts, at = flat[order], [], 0
        while at < len(flat):
            block = bisect_right(self.firsts, ordered[at]) - 1
            end = self.firsts[block + 1] if block + 1 < len(self.firsts) else self.count
            stop = int(np.searchsorted(ordered, end))
            parts.append(self.blocks[block].nz[(ordered[at:stop] - self.firsts[block]).tolist()])
            at = stop
        return ca.vec(ca.veccat(*parts).nz[np.argsort(order).tolist()]) if parts else ca.SX(0, 1)
