"""`Matrix` in sparse form: one SciPy CSR array per row of the batch.

Nothing here forms a dense matrix, nor A'A, which one full row of A would fill.

SuperLU writes out of bounds on a matrix that is singular by its pattern alone, and so can kill the
process. It never sees one.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu, splu

from problems.arrays import Array
from problems.matching import matched_rows

ACCURACY = 1e-9  # relative residual, row by row, that a solve without pivoting must reach
PANELS = {"panel_size": 2, "relax": 1}  # SuperLU's wider defaults take half as long again
DIAGONAL_PIVOTS = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}


class Sparse:
    def __init__(self, matrices: list[Any]) -> None:
        self.matrices = [_canonical(A) for A in matrices]

    @staticmethod
    def of(matrices: list[Any], n: int) -> "Sparse":
        """With None for a matrix that could not be computed."""
        unknown = sparse.eye_array(n) * np.nan if any(m is None for m in matrices) else None
        return Sparse(
            [sparse.csr_array(unknown if m is None else m, dtype=float) for m in matrices]
        )

    def not_finite(self) -> Array:
        return np.flatnonzero([not np.isfinite(A.data).all() for A in self.matrices])

    def mended(self, positions: Array, other: Any) -> "Sparse":
        """With `other` in place of the matrices that are not finite, and zero where it is not."""
        matrices = list(self.matrices)
        other = Sparse([matrices[i].copy() for i in positions]) if other is None else other
        spares = other.matrices if isinstance(other, Sparse) else other.entries
        for position, spare in zip(positions, spares, strict=True):
            matrices[position] = A = sparse.csr_array(spare)
            A.data = np.where(np.isfinite(A.data), A.data, 0.0)
        return Sparse(matrices)

    def scaled(self, rows: Array, columns: Array | None = None) -> "Sparse":
        scaled = []
        for i, A in enumerate(self.matrices):
            data = A.data * np.repeat(rows[i], np.diff(A.indptr))
            if columns is not None:
                data *= columns[i][A.indices]
            scaled.append(sparse.csr_array((data, A.indices, A.indptr), A.shape))
        return Sparse(scaled)

    def add_diagonal(self, diagonal: Array) -> "Sparse":
        pairs = zip(self.matrices, diagonal, strict=True)
        self.matrices = [A + sparse.diags_array(d, format="csr") for A, d in pairs]
        return self

    def take(self, rows: Array) -> "Sparse":
        return Sparse([self.matrices[i] for i in rows])

    def selected(self, index: Array, sign: Array) -> "Sparse":
        signs = np.tile(sign, (len(self.matrices), 1))
        return Sparse([A[index][:, index] for A in self.matrices]).scaled(signs, signs)

    def reordered(self, order: Array, signs: Array) -> "Sparse":
        rows = np.tile(signs, (len(self.matrices), 1))
        return Sparse([A[order] for A in self.matrices]).scaled(rows)

    def absolute(self) -> "Sparse":
        return Sparse([abs(A) for A in self.matrices])

    def times(self, v: Array) -> Array:
        return np.stack([A @ row for A, row in zip(self.matrices, v, strict=True)])

    def transposed_times(self, v: Array) -> Array:
        return np.stack([A.T @ row for A, row in zip(self.matrices, v, strict=True)])

    def solve(self, b: Array) -> Array:
        return self.factorised()(b)

    def factorised(self) -> Callable[[Array], Array]:
        factors = [_LU(A) for A in self.matrices]
        return lambda b: np.stack([lu.solve(row) for lu, row in zip(factors, b, strict=True)])

    def damped_solve(self, b: Array, damping: Array, centre: Array | float = 0.0) -> Array:
        n, steps = b.shape[1], []
        sides = np.hstack([b, -damping * centre])
        for A, side, weights in zip(self.matrices, sides, damping, strict=True):
            blocks = [[sparse.eye_array(n), A], [A.T, sparse.diags_array(-weights)]]
            steps.append(_LU(sparse.block_array(blocks, format="csr")).solve(side)[n:])
        return np.stack(steps)

    def row_sizes(self, weights: Array | None = None) -> Array:
        ones = np.ones((len(self.matrices), self.matrices[0].shape[0]))
        return np.stack([abs(A).max(axis=1).toarray() for A in self.scaled(ones, weights).matrices])

    def column_sizes(self) -> Array:
        return np.stack([abs(A).max(axis=0).toarray() for A in self.matrices])

    def shortfall(self) -> Array:
        own = np.stack([A.diagonal() for A in self.matrices])
        sums = np.stack([abs(A + A.T).sum(axis=1) for A in self.matrices]) / 2
        return np.maximum(sums - np.abs(own) - own, 0.0)

    def plain(self, position: int) -> Any:
        return self.matrices[position].copy()


def _canonical(A: Any) -> Any:
    """Sorted and without duplicates. SciPy would see to that in place, in arrays that we share."""
    if not A.has_canonical_format:
        A = A.copy()
        A.sum_duplicates()
    return A


class _LU:
    """In a symmetric order with diagonal pivots, which fills least, as long as that is accurate."""

    def __init__(self, A: Any) -> None:
        self.given = A
        self.lu: Any = None
        self.order: Array | None = None  # and None again once we pivot
        if A.diagonal().all():
            self.order, places = _minimum_degree(*_pattern(A))
            self.ordered = sparse.csr_array(
                (A.data[places.data], places.indices, places.indptr), A.shape
            )
            self.lu = _factors(self.ordered, "NATURAL", **DIAGONAL_PIVOTS)
        if self.lu is None:
            self._pivot()

    @cached_property
    def _sizes(self) -> Any:
        return abs(self.ordered)

    def _pivot(self) -> None:
        self.order = None
        self.lu = _factors(self.given, "COLAMD") if _has_transversal(self.given) else None

    def solve(self, b: Array) -> Array:
        if self.order is not None:
            wanted = left = b[self.order]
            d = np.zeros_like(b)
            for _ in range(3):
                d += self.lu.solve(left, "T")
                left = wanted - self.ordered @ d
                if (np.abs(left) <= ACCURACY * (self._sizes @ np.abs(d) + np.abs(wanted))).all():
                    d[self.order] = d.copy()
                    return d
            self._pivot()
        return np.full_like(b, np.nan) if self.lu is None else self.lu.solve(b, "T")


def pivoted_solver(A: Any) -> Callable[[Array], Array]:
    """For one matrix whose pattern will not come again. Gives NaN if it is singular."""
    lu = _factors(A, "COLAMD") if _has_transversal(A := _canonical(A)) else None
    return lambda b: np.full_like(b, np.nan) if lu is None else lu.solve(b, "T")


def _factors(A: Any, order: str, **settings: Any) -> Any:
    """Those of the transpose, which is CSC. None if A is singular or not finite."""
    if np.isfinite(A.data).all():
        with suppress(RuntimeError):
            return splu(A.T, order, **PANELS, **settings)
    return None


def _pattern(A: Any) -> tuple[bytes, bytes]:
    """As a key for a cache, since iterations mostly share their pattern."""
    return np.asarray(A.indptr, np.int32).tobytes(), np.asarray(A.indices, np.int32).tobytes()


def _has_transversal(A: Any) -> bool:
    """Whether some order of the rows leaves no zero on the diagonal. If not, A is singular."""
    if A.diagonal().all():
        return True
    if not A.data.all():
        A = A.copy()
        A.eliminate_zeros()
    return _has_full_rank(*_pattern(A))


@lru_cache(maxsize=2)
def _has_full_rank(pointers: bytes, columns: bytes) -> bool:
    indptr, indices = (np.frombuffer(part, np.int32) for part in (pointers, columns))
    n = len(indptr) - 1
    pattern = sparse.csr_array((np.ones(len(indices)), indices, indptr), (n, n), copy=True)
    return bool(matched_rows(pattern).min() >= 0)


@lru_cache(maxsize=2)
def _minimum_degree(pointers: bytes, columns: bytes) -> tuple[Array, Any]:
    """An order for this pattern, and the pattern in that order with each entry's old place.

    Ordering is a fifth of a factorisation. SciPy gives the order only with factors, so we ask for
    incomplete ones that keep nothing, of a matrix whose heavy diagonal keeps it regular.
    """
    indptr, indices = (np.frombuffer(part, np.int32) for part in (pointers, columns))
    n = len(indptr) - 1
    places = sparse.csr_array((np.arange(len(indices)), indices, indptr), (n, n), copy=True)
    dominant = sparse.csc_array((np.ones(len(indices)), indices, indptr), (n, n), copy=True)
    dominant.setdiag(2.0 * n)
    factors = spilu(dominant, 1, 1, permc_spec="MMD_AT_PLUS_A", **PANELS, **DIAGONAL_PIVOTS)
    order = np.argsort(factors.perm_c)
    return order, places[order][:, order].sorted_indices()
