"""Sparse LU factors by SuperLU, with pivots chosen so that the factors stay sparse.

The more freely SuperLU may pivot, the more accurate its factors are, and the more they fill. So
`LU` tries three choices in turn, checks each solution, and moves on only if it is inaccurate:

1. pivots on the diagonal, in a minimum-degree order;
2. any pivots, but those of the *border* (the few full rows and columns) last;
3. any pivots.

The orders depend only on where the entries are. Successive Newton matrices mostly agree in that,
so each `Pattern` is analysed once and cached.

SuperLU wants CSC, so it is given the transpose of our CSR arrays, and asked for transposed solves.
It writes out of bounds on a matrix that is singular by its pattern alone, which can kill the
process. It is never given one.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import spilu, splu

from problems.arrays import Array
from problems.matching import matched_rows

Solve = Callable[[Array], Array]  # from b to the d with A d = b, both (n,); NaN if A is singular

PANELS = {"panel_size": 2, "relax": 1}  # SuperLU's wider defaults take half as long again
DIAGONAL_PIVOTS = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}

ACCURACY = 1e-9  # the residual that we aim for in each row, as a share of that row's terms
REFINEMENTS = 8  # steps towards ACCURACY, before other pivots are considered
# If refinement misses ACCURACY, a looser test lets rows whose terms are below SMALL_ROW of the
# largest count as that large. It asks little of choice 2, since choice 3 may fill the factors.
SMALL_ROW = 1e-9
ENOUGH_ON_DIAGONAL = 1e-13
ENOUGH_WITH_BORDER = 1e-5

# Tiny pivots make later ones cancel to 0. SuperLU then leaves the diagonal, and the factors fill. A
# large matrix cannot risk that, so its diagonal is raised to this share of its rows and columns.
LEAST_PIVOT = 2e-9
RAISE_PIVOTS_FROM = 10_000  # variables

# A row or column is full if it has more entries than both of these.
FULL_TIMES_ROOT_N = 3
FULL_TIMES_MEAN = 10
BORDER_WEIGHT = 2.0**-40  # makes the border's entries the last choice of pivot, without rounding


class LU:
    """A `Solve` for one CSR array, with the least fill that gives accurate solutions."""

    def __init__(self, A: Any) -> None:
        self.A = A.copy()
        self.A.eliminate_zeros()
        self.sizes = abs(self.A)
        self.choices = _pivot_choices(self.A)
        self.solve, self.enough = next(self.choices)

    def __call__(self, b: Array) -> Array:
        while self.enough is not None:
            d = self._refined(b, self.enough)
            if d is not None:
                return d
            self.solve, self.enough = next(self.choices)
        return self.solve(b)

    def _refined(self, b: Array, enough: float) -> Array | None:
        """Return a solution from the present factors, or None if it stays inaccurate.

        It is refined by generalised conjugate residuals. Unlike plain iterative refinement, they
        converge even if the factors are far off in a few directions.
        """
        d = self.solve(b)
        earlier: list[tuple[Array, Array]] = []  # steps, and their orthonormal images under A
        for k in range(REFINEMENTS + 1):
            residual = b - self.A @ d
            terms = self.sizes @ np.abs(d) + np.abs(b)
            if (np.abs(residual) <= ACCURACY * terms).all():
                return d
            terms += SMALL_ROW * terms.max()
            if k == REFINEMENTS:
                break
            if k == 0:
                weights = 1 / terms
            step = self.solve(residual)
            image = weights * (self.A @ step)
            for old_step, old_image in earlier:
                share = image @ old_image
                step, image = step - share * old_step, image - share * old_image
            length = np.linalg.norm(image)
            earlier.append((step / length, image / length))
            d = d + (weights * residual) @ image / length**2 * step
        return d if (np.abs(residual) <= enough * terms).all() else None


def solver_for_once(A: Any) -> Solve:
    """Factorise a matrix whose pattern will not come again, so that cached orders would not pay."""
    A = A.sorted_indices()
    A.eliminate_zeros()
    pattern = pattern_of(A)
    if not pattern.has_transversal:
        return _singular
    if pattern.border.any():
        return LU(A)
    lu = _factors(A, "COLAMD")
    return (lambda b: lu.solve(b, "T")) if lu else _singular


def _pivot_choices(A: Any) -> Iterator[tuple[Solve, float | None]]:
    """Yield factors, each with the looser accuracy that will do for it, or None if it is final."""
    pattern = pattern_of(A)
    weights = np.where(pattern.border, BORDER_WEIGHT, 1.0)
    if A.diagonal().all():
        solve = _with_diagonal_pivots(A, weights)
        if solve is not _singular:
            yield solve, ENOUGH_ON_DIAGONAL
    if not pattern.has_transversal:
        yield _singular, None
        return
    if pattern.border.any():
        solve = _with_any_pivots(A, weights)
        yield solve, None if solve is _singular else ENOUGH_WITH_BORDER
    yield _with_any_pivots(A, np.ones_like(weights)), None


def _with_diagonal_pivots(A: Any, weights: Array) -> Solve:
    """Factorise A diag(weights), with its rows and columns in the same minimum-degree order."""
    reordering = pattern_of(A).for_diagonal_pivots
    order, ordered = reordering.order, reordering(A)
    if len(order) >= RAISE_PIVOTS_FROM:
        sizes, diagonal = abs(ordered), ordered.diagonal()
        least = LEAST_PIVOT * np.minimum(sizes.max(axis=0).toarray(), sizes.max(axis=1).toarray())
        ordered.setdiag(np.copysign(np.maximum(np.abs(diagonal), least), diagonal))
    ordered.data *= weights[order][ordered.indices]
    lu = _factors(ordered, "NATURAL", **DIAGONAL_PIVOTS)
    places = np.argsort(order)
    return (lambda b: weights * lu.solve(b[order], "T")[places]) if lu else _singular


def _with_any_pivots(A: Any, weights: Array) -> Solve:
    """Factorise A diag(weights) with partial pivoting, which avoids columns of small weight."""
    reordering = pattern_of(A).for_any_pivots
    ordered = reordering(A)
    ordered.data *= weights[ordered.indices]
    lu = _factors(ordered, "NATURAL")
    return (lambda b: weights * lu.solve(b[reordering.order], "T")) if lu else _singular


def _factors(A: Any, order: str, **settings: Any) -> Any:
    """Return SuperLU's factors of A', or None if A is singular or not finite."""
    if np.isfinite(A.data).all():
        with suppress(RuntimeError):
            return splu(A.T, order, **PANELS, **settings)
    return None


def _singular(b: Array) -> Array:
    return np.full_like(b, np.nan)


def pattern_of(A: Any) -> "Pattern":
    """Return the pattern of a square CSR array that is sorted, and has no duplicates."""
    return _cached_pattern(np.asarray(A.indptr, np.int32).tobytes(), np.int32(A.indices).tobytes())


@lru_cache(maxsize=6)
def _cached_pattern(pointers: bytes, columns: bytes) -> "Pattern":
    return Pattern(np.frombuffer(pointers, np.int32), np.frombuffer(columns, np.int32))


class Reordering:
    """A permutation that is worked out once, and then applied to any matrix of one pattern."""

    def __init__(self, order: Array, sources: Any) -> None:
        """`sources` is the permuted matrix, with each entry's original position as its value."""
        self.order, self.sources = order, sources.sorted_indices()

    def __call__(self, A: Any) -> Any:
        sources = self.sources
        entries = A.data.take(sources.data), sources.indices.copy(), sources.indptr.copy()
        return sparse.csr_array(entries, A.shape)


class Pattern:
    """Where a sparse matrix has its entries, and all that follows from that alone."""

    def __init__(self, pointers: Array, columns: Array) -> None:
        self.pointers, self.columns = pointers, columns  # CSR's indptr and indices
        self.n = len(pointers) - 1

    def matrix(self, values: Array) -> Any:
        """Return a new CSR array with this pattern and these entries."""
        return sparse.csr_array((values, self.columns, self.pointers), (self.n, self.n), copy=True)

    @cached_property
    def rows(self) -> Array:
        """The row of each entry."""
        return np.arange(self.n).repeat(np.diff(self.pointers))

    @cached_property
    def with_diagonal(self) -> tuple[Any, Array, Array]:
        """A matrix that stores the whole diagonal too, and two arrays of positions in its data.

        These are of this pattern's entries (where it holds 1 or 3) and of the diagonal (2 or 3).
        """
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
        """A mask of the variables whose row or column is full, as for a budget or a total."""
        counts = np.maximum(np.diff(self.pointers), np.bincount(self.columns, minlength=self.n))
        most = max(FULL_TIMES_ROOT_N * self.n**0.5, FULL_TIMES_MEAN * len(self.columns) / self.n)
        return counts > most

    @cached_property
    def width(self) -> float:
        """About how many variables it takes to cut the matrix's graph in two, which predicts fill.

        It is the mean size of the layers of a breadth-first search from one end of the graph. A
        first search, from a variable that has neighbours, finds that end.
        """
        graph = self._without_border()
        start = int(np.diff(self.pointers).clip(max=3).argmax())
        for _ in range(2):
            depth = np.nan_to_num(dijkstra(graph, indices=start, unweighted=True), posinf=-1)
            start = int(depth.argmax())
        return float(np.count_nonzero(depth >= 0) / (depth.max() + 1))

    @cached_property
    def for_diagonal_pivots(self) -> Reordering:
        """One order for both the rows and the columns."""
        order = self._order("MMD_AT_PLUS_A", **DIAGONAL_PIVOTS)
        return Reordering(order, self.matrix(np.arange(len(self.columns)))[order][:, order])

    @cached_property
    def for_any_pivots(self) -> Reordering:
        """An order for the rows alone. Pivoting then orders the columns."""
        order = self._order("COLAMD")
        return Reordering(order, self.matrix(np.arange(len(self.columns)))[order])

    def _without_border(self) -> Any:
        """Return a matrix of this pattern less its border, made regular by its diagonal."""
        kept = ~(self.border[self.rows] | self.border[self.columns])
        return self.matrix(1.0 * kept) + 2.0 * self.n * sparse.eye_array(self.n, format="csr")

    def _order(self, rule: str, **settings: Any) -> Array:
        """Return SuperLU's fill-reducing order by this rule, with the border moved to the end.

        SciPy gives an order only along with factors, so we ask for incomplete ones that drop all.
        """
        factors = spilu(self._without_border().T, 1, 1, permc_spec=rule, **PANELS, **settings)
        return np.argsort(factors.perm_c + self.n * self.border)
