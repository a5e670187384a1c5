"""Remembering Jacobians, so that none is evaluated twice at one point.

Methods come back to two points: the start, from which each rung begins, and the latest iterate.
"""

from typing import Any

import numpy as np

from problems.arrays import Array, dot
from problems.sampling import scatter

MOST_ENTRIES = 2**20  # of a batch's first Jacobians that are kept; those of a lone run always are


class Memory:
    def __init__(self, count: int, n: int) -> None:
        self.weights, self.most = scatter(n), max(1, MOST_ENTRIES // n**2)
        self.first, self.last = np.full((2, count), np.nan)  # a mark of each run's point
        self.kept: list[tuple[int, bytes, list[Any]]] = []  # of the first call, and the last

    def is_new(self, rows: Array, x: Array) -> Array | bool:
        """Which runs are at a new point. Unlike what is kept, this does not depend on the batch."""
        marks = dot(x, self.weights)
        if len(rows) == 1:  # the same, with no arrays
            row, mark = rows.item(), marks.item()
            if new := mark != (first := self.first.item(row)) and mark != self.last.item(row):
                self.last[row], self.first[row] = mark, first if first == first else mark
            return new
        first, last = self.first.take(rows), self.last.take(rows)
        self.last[rows] = np.where(marks == first, last, marks)
        if np.isnan(first.sum()):
            self.first[rows] = np.where(first == first, first, marks)
        return (marks != first) & (marks != last)

    def matrices(self, rows: Array, x: Array) -> list[Any] | None:
        """The list that keeps this call's matrices: empty if it is new, and None if none is."""
        if len(rows) != 1 and (
            len(rows) > self.most or (self.kept and self.kept[0][0] != len(rows))
        ):
            return None
        key = rows.tobytes() + x.tobytes()
        for _, known, matrices in self.kept:
            if known == key:
                return matrices
        if len(rows) != 1 and self.kept:
            return None
        self.kept[1:] = [(len(rows), key, [])]
        return self.kept[-1][2]
