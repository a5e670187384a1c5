"""CasADi expressions by number, so that gathering an array of them takes few calls."""

from bisect import bisect_right
from typing import Any

import casadi as ca
import numpy as np

from problems.arrays import Array


class Symbols:
    def __init__(self) -> None:
        self.blocks: list[Any] = [ca.SX(0.0)]  # number 0 is the constant 0
        self.firsts, self.count = [0], 1

    def add(self, column: Any, shape: tuple[int, ...]) -> Array:
        """Numbers, in this shape, for a dense column of expressions."""
        numbers = np.arange(self.count, self.count + np.prod(shape, dtype=int)).reshape(shape)
        if numbers.size:
            self.blocks.append(column)
            self.firsts.append(self.count)
            self.count += numbers.size
        return numbers

    def constants(self, values: Array) -> Array:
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
