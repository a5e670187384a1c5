"""`Matrix` in sparse form: one SciPy CSR array per row of the batch.

Nothing here forms a dense matrix, nor A'A, which one full row of A would fill.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from problems.arrays import Array
from solvers.linalg.choice import SOLVERS
from solvers.linalg.direct import LU
from solvers.linalg.matrix import EXACT
from solvers.linalg.pattern import pattern_of
from solvers.timing import timed


@dataclass
class Sparse:
    matrices: list[Any]  # sorted and without duplicates, or SciPy would see to that in place
    solver: str = "auto"
    rows: Array | float = 1.0  # what they have been scaled by
    columns: Array | float = 1.0

    @staticmethod
    def of(matrices: list[Any], n: int, solver: str = "auto") -> "Sparse":
        """With None for a matrix that could not be computed."""
        unknown = sparse.eye_array(n) * np.nan if any(m is None for m in matrices) else None
        return Sparse([_canonical(unknown if m is None else m) for m in matrices], solver)

    def not_finite(self) -> Array:
        return np.flatnonzero([not np.isfinite(A.data).all() for A in self.matrices])

    def mended(self, positions: Array, other: Any) -> "Sparse":
        """With `other` in place of the matrices that are not finite, and zero where it is not."""
        matrices = list(self.matrices)
        for k, position in enumerate(positions):
            A = _canonical(matrices[position] if other is None else other.extended(k))
            matrices[position] = _with_values(A, np.where(np.isfinite(A.data), A.data, 0.0))
        return replace(self, matrices=matrices)

    def scaled(self, rows: Array, columns: Array | None = None) -> "Sparse":
        scaled = []
        for i, A in enumerate(self.matrices):
            data = A.data * np.repeat(rows[i], np.diff(A.indptr))
            if columns is not None:
                data *= columns[i].take(A.indices)
            scaled.append(_with_values(A, data))
        units = self.columns * (1.0 if columns is None else columns)
        return Sparse(scaled, self.solver, self.rows * rows, units)

    def add_diagonal(self, diagonal: Array) -> "Sparse":
        """Zeros are kept, so that the pattern stays, and with it its analysis."""
        for i, (A, d) in enumerate(zip(self.matrices, diagonal, strict=True)):
            both, own, on_diagonal = pattern_of(A).with_diagonal
            data = np.zeros(both.nnz)
            data[own] = A.data
            data[on_diagonal] += d
            self.matrices[i] = _with_values(both, data)
        return self

    def take(self, rows: Array) -> "Sparse":
        return Sparse([self.matrices[i] for i in rows], self.solver)

    def selected(self, index: Array, sign: Array) -> "Sparse":
        signs = np.tile(sign, (len(self.matrices), 1))
        chosen = [_canonical(A[index][:, index]) for A in self.matrices]
        return Sparse(chosen, self.solver).scaled(signs, signs)

    def reordered(self, order: Array, signs: Array) -> "Sparse":
        rows = np.tile(signs, (len(self.matrices), 1))
        return Sparse([A[order] for A in self.matrices], self.solver).scaled(rows)

    def absolute(self) -> "Sparse":
        return Sparse([_with_values(A, np.abs(A.data)) for A in self.matrices])

    def times(self, v: Array) -> Array:
        return np.array([A @ row for A, row in zip(self.matrices, v, strict=True)])

    def transposed_times(self, v: Array) -> Array:
        return np.array([A.T @ row for A, row in zip(self.matrices, v, strict=True)])

    def solve(self, b: Array) -> Array:
        return self.factorised()(b)

    @timed("linear_algebra")
    def factorised(self, accuracy: float = EXACT) -> Callable[[Array], Array]:
        shape = len(self.matrices), self.matrices[0].shape[0]
        rows, columns = (np.broadcast_to(v, shape) for v in (self.rows, self.columns))
        solver = SOLVERS[self.solver]
        solvers = [solver(A, rows[i], columns[i], accuracy) for i, A in enumerate(self.matrices)]
        return timed("linear_algebra")(
            lambda b: np.array([solve(row) for solve, row in zip(solvers, b, strict=True)])
        )

    @timed("linear_algebra")
    def damped_solve(
        self, b: Array, damping: Array, centre: Array | float = 0.0, exact: int = 0
    ) -> Array:
        """The last `exact` rows hold exactly."""
        n, steps = b.shape[1], []
        sides, slack = np.hstack([b, -damping * centre]), 1.0 * (np.arange(n) < n - exact)
        for A, side, weights in zip(self.matrices, sides, damping, strict=True):
            blocks = [[sparse.diags_array(slack), A], [A.T, sparse.diags_array(-weights)]]
            steps.append(LU(_canonical(sparse.block_array(blocks, format="csr")))(side)[n:])
        return np.array(steps)

    def row_sizes(self, weights: Array | None = None) -> Array:
        sizes = np.zeros((len(self.matrices), self.matrices[0].shape[0]))
        for i, A in enumerate(self.matrices):
            entries = A.data if weights is None else A.data * weights[i].take(A.indices)
            np.maximum.at(
                sizes[i], np.arange(A.shape[0]).repeat(np.diff(A.indptr)), np.abs(entries)
            )
        return sizes

    def column_sizes(self) -> Array:
        sizes = np.zeros((len(self.matrices), self.matrices[0].shape[0]))
        for i, A in enumerate(self.matrices):
            np.maximum.at(sizes[i], A.indices, np.abs(A.data))
        return sizes

    def shortfall(self) -> Array:
        own = np.stack([A.diagonal() for A in self.matrices])
        sums = np.stack([abs(A + A.T).sum(axis=1) for A in self.matrices]) / 2
        return np.maximum(sums - np.abs(own) - own, 0.0)

    def plain(self, position: int) -> Any:
        return self.matrices[position].copy()

    extended = plain


def _with_values(A: Any, values: Array) -> Any:
    return sparse.csr_array((values, A.indices, A.indptr), A.shape)


def _canonical(A: Any) -> Any:
    A = sparse.csr_array(A, dtype=float)
    if not A.has_canonical_format:
        A = A.copy()
        A.sum_duplicates()
    return A
