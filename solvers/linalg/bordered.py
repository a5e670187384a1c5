"""`Matrix` in the form S + U V, which is kept as the sparse [[S, U], [V, -I]] and never formed.

Where the sizes of its entries are asked for, those of |S| + |U| |V| stand in. They are the sizes of
the terms that F computes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from problems.arrays import Array
from problems.calls import LowRank
from solvers.linalg.matrix import EXACT
from solvers.linalg.sparse import Sparse


@dataclass
class Bordered:
    whole: Sparse
    k: int  # the columns of U

    @staticmethod
    def of(matrices: list[LowRank], solver: str) -> "Bordered":
        n, k = matrices[0].U.shape
        corner = -sparse.eye_array(k, format="csr")
        blocks = [sparse.block_array([[S, U], [V, corner]], format="csr") for S, U, V in matrices]
        return Bordered(Sparse.of(blocks, n + k, solver), k)

    def _padded(self, v: Array, value: Array | float = 0.0) -> Array:
        return np.hstack([v, np.broadcast_to(value, (len(v), self.k))])

    def _beyond(self, index: Array, sign: Array) -> tuple[Array, Array]:
        size = self.whole.matrices[0].shape[0]
        return np.r_[index, size - self.k : size], np.r_[sign, np.ones(self.k)]

    def _twice(self, product: Callable[[Array], Array], v: Array) -> Array:
        return product(self._padded(v, product(self._padded(v))[:, -self.k :]))[:, : -self.k]

    def _ones(self) -> Array:
        return np.ones((len(self.whole.matrices), self.whole.matrices[0].shape[0] - self.k))

    def not_finite(self) -> Array:
        return self.whole.not_finite()

    def mended(self, positions: Array, other: Any) -> "Bordered":
        return Bordered(self.whole.mended(positions, other), self.k)

    def scaled(self, rows: Array, columns: Array | None = None) -> "Bordered":
        units = None if columns is None else self._padded(columns, 1.0)
        return Bordered(self.whole.scaled(self._padded(rows, 1.0), units), self.k)

    def add_diagonal(self, diagonal: Array) -> "Bordered":
        self.whole.add_diagonal(self._padded(diagonal))
        return self

    def take(self, rows: Array) -> "Bordered":
        return Bordered(self.whole.take(rows), self.k)

    def selected(self, index: Array, sign: Array) -> "Bordered":
        return Bordered(self.whole.selected(*self._beyond(index, sign)), self.k)

    def reordered(self, order: Array, signs: Array) -> "Bordered":
        return Bordered(self.whole.reordered(*self._beyond(order, signs)), self.k)

    def absolute(self) -> "Bordered":
        return Bordered(self.whole.absolute(), self.k)

    def times(self, v: Array) -> Array:
        return self._twice(self.whole.times, v)

    def transposed_times(self, v: Array) -> Array:
        return self._twice(self.whole.transposed_times, v)

    def solve(self, b: Array) -> Array:
        return self.factorised()(b)

    def factorised(self, accuracy: float = EXACT) -> Callable[[Array], Array]:
        solve = self.whole.factorised(accuracy)
        return lambda b: solve(self._padded(b))[:, : -self.k]

    def damped_solve(self, b: Array, damping: Array, centre: Array | float = 0.0) -> Array:
        b, damping, centre = (self._padded(v + 0 * b) for v in (b, damping, centre))
        return self.whole.damped_solve(b, damping, centre, self.k)[:, : -self.k]

    def row_sizes(self, weights: Array | None = None) -> Array:
        return self._twice(self.whole.row_sizes, self._ones() if weights is None else weights)

    def column_sizes(self) -> Array:
        return self._twice(lambda rows: self.whole.scaled(rows).column_sizes(), self._ones())

    def shortfall(self) -> Array:
        sizes, ones, within = self.absolute(), self._ones(), self._padded(self._ones())
        S = self.whole.scaled(within, within)
        through = sizes.times(ones) + sizes.transposed_times(ones)
        direct = S.absolute().times(within) + S.absolute().transposed_times(within)
        return (S.shortfall() - direct / 2)[:, : -self.k] + through / 2

    def plain(self, position: int) -> Any:
        K, n = self.extended(position), -self.k
        return K[:n, :n] + K[:n, n:] @ K[n:, :n]

    def extended(self, position: int) -> Any:
        return self.whole.plain(position)
