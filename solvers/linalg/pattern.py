"""What follows from where a sparse matrix has its entries. Iterations mostly share that."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import spilu

from problems.arrays import Array
from problems.matching import matched_rows

PANELS = {"panel_size": 2, "relax": 1}  # SuperLU's wider defaults take half as long again
DIAGONAL_PIVOTS = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
FULL = 3  # times the root of n: a row or column with more entries, and 10 times the mean, is full


def pattern_of(A: Any) -> "Pattern":
    return _cached(np.asarray(A.indptr, np.int32).tobytes(), np.int32(A.indices).tobytes())


@lru_cache(maxsize=6)
def _cached(pointers: bytes, columns: bytes) -> "Pattern":
    return Pattern(np.frombuffer(pointers, np.int32), np.frombuffer(columns, np.int32))


class Reordering:
    """A matrix with its entries moved, for any values."""

    def __init__(self, order: Array, places: Any) -> None:
        self.order, self.places = order, places.sorted_indices()

    def __call__(self, A: Any) -> Any:
        places = self.places
        entries = A.data.take(places.data), places.indices.copy(), places.indptr.copy()
        return sparse.csr_array(entries, A.shape)


class Pattern:
    """Of a square CSR array that is sorted, and has no duplicates."""

    def __init__(self, pointers: Array, columns: Array) -> None:
        self.pointers, self.columns, self.n = pointers, columns, len(pointers) - 1

    def matrix(self, values: Array) -> Any:
        return sparse.csr_array((values, self.columns, self.pointers), (self.n, self.n), copy=True)

    @cached_property
    def rows(self) -> Array:
        return np.arange(self.n).repeat(np.diff(self.pointers))

    @cached_property
    def with_diagonal(self) -> tuple[Any, Array, Array]:
        """A matrix with the whole diagonal too, and in it the places of our entries and of that."""
        both = self.matrix(np.ones(len(self.columns))) + 2 * sparse.eye_array(self.n, format="csr")
        return both, np.flatnonzero(both.data != 2), np.flatnonzero(both.data > 1)

    @cached_property
    def has_transversal(self) -> bool:
        """Whether some order of the rows leaves no gap on the diagonal. If not, it is singular."""
        if np.count_nonzero(self.rows == self.columns) == self.n:
            return True
        return bool(matched_rows(self.matrix(np.ones(len(self.columns)))).min() >= 0)

    @cached_property
    def border(self) -> Array:
        """The variables whose row or column is full, as that of a cap, a budget or a total is."""
        counts = np.maximum(np.diff(self.pointers), np.bincount(self.columns, minlength=self.n))
        return counts > max(FULL * self.n**0.5, 10 * len(self.columns) / self.n)

    @cached_property
    def width(self) -> float:
        """The mean size of the layers that a search through its graph meets: that of a cut."""
        graph, far = self._inside(), int(np.diff(self.pointers).clip(max=3).argmax())
        for _ in range(2):
            depth = np.nan_to_num(dijkstra(graph, indices=far, unweighted=True), posinf=-1)
            far = int(depth.argmax())
        return float(np.count_nonzero(depth >= 0) / (depth[far] + 1))

    @cached_property
    def for_diagonal_pivots(self) -> Reordering:
        order = self._order("MMD_AT_PLUS_A", **DIAGONAL_PIVOTS)
        return Reordering(order, self.matrix(np.arange(len(self.columns)))[order][:, order])

    @cached_property
    def for_any_pivots(self) -> Reordering:
        """Of the rows alone."""
        order = self._order("COLAMD")
        return Reordering(order, self.matrix(np.arange(len(self.columns)))[order])

    def _inside(self) -> Any:
        """Without the border, and with a heavy diagonal that keeps it regular."""
        kept = ~(self.border[self.rows] | self.border[self.columns])
        return self.matrix(1.0 * kept) + 2.0 * self.n * sparse.eye_array(self.n, format="csr")

    def _order(self, rule: str, **settings: Any) -> Array:
        """With the border last. SciPy gives an order only with factors, so these keep nothing."""
        places = spilu(self._inside().T, 1, 1, permc_spec=rule, **PANELS, **settings).perm_c
        return np.argsort(places + self.n * self.border)
