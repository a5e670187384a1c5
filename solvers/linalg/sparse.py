"""The forms of `Matrix` for large problems, and the choice of a linear solver for them.

`Sparse` keeps one SciPy CSR array for each run. `Bordered` keeps a sparse matrix plus one of low
rank, as arises when a total such as sum(x) enters every row of F. Neither ever forms a dense
matrix, nor A'A, which a single full row of A would fill.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from problems.arrays import Array
from problems.calls import LowRank
from solvers.linalg.direct import LU, Solve, pattern_of
from solvers.linalg.iterative import Krylov
from solvers.linalg.matrix import EXACT
from solvers.timing import timed

# Iterations can beat factors only from this many variables, and this `Pattern.width`.
ITERATE_FROM_SIZE = 2000
ITERATE_FROM_WIDTH = 80


def automatic_solver(A: Any, rows: Array, columns: Array, accuracy: float) -> Solve:
    """Choose iterations where they should converge quickly and factors would fill; otherwise LU."""
    n = A.shape[0]
    if n < ITERATE_FROM_SIZE or not A.diagonal().all() or pattern_of(A).width < ITERATE_FROM_WIDTH:
        return LU(A)
    krylov = Krylov(A, rows, columns, accuracy)
    is_flat = pattern_of(A).width ** 2 < n  # as a grid in two dimensions is, which fills little
    if not is_flat and (krylov.is_symmetric or krylov.is_diffusion):
        return krylov
    return krylov if krylov.needs_few_steps() else LU(A)


# The values of the option `linear_solver`. Each function takes one CSR array, the factors by which
# its rows and columns have been scaled, and the relative residual that will do.
SOLVERS: dict[str, Callable[[Any, Array, Array, float], Solve]] = {
    "auto": automatic_solver,
    "direct": lambda A, *_: LU(A),
    "iterative": partial(Krylov, was_named=True),
}


@dataclass
class Sparse:
    """A `Matrix` kept as one CSR array for each run.

    The arrays share their index arrays, so they must be sorted and free of duplicates: otherwise
    SciPy would sort one of them in place, and spoil the others.
    """

    matrices: list[Any]
    solver: str = "auto"  # a key of SOLVERS
    # The scaling so far. An iterative solver undoes it, to recover a symmetric matrix.
    row_scale: Array | float = 1.0
    column_scale: Array | float = 1.0

    @staticmethod
    def of(matrices: list[Any], n: int, solver: str = "auto") -> "Sparse":
        """Convert matrices of any form. None stands for one that could not be computed."""
        unknown = sparse.eye_array(n) * np.nan if any(m is None for m in matrices) else None
        return Sparse([_canonical(unknown if m is None else m) for m in matrices], solver)

    def not_finite(self) -> Array:
        return np.flatnonzero([not np.isfinite(A.data).all() for A in self.matrices])

    def mended(self, positions: Array, other: Any) -> "Sparse":
        """A substitute may have another pattern, so it replaces the whole matrix."""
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
        column_scale = self.column_scale * (1.0 if columns is None else columns)
        return Sparse(scaled, self.solver, self.row_scale * rows, column_scale)

    def add_diagonal(self, diagonal: Array) -> "Sparse":
        """Zeros stay stored, so that the pattern, whose analysis is cached, does not change."""
        for i, (A, d) in enumerate(zip(self.matrices, diagonal, strict=True)):
            template, old_places, diagonal_places = pattern_of(A).with_diagonal
            data = np.zeros(template.nnz)
            data[old_places] = A.data
            data[diagonal_places] += d
            self.matrices[i] = _with_values(template, data)
        return self

    def take(self, runs: Array) -> "Sparse":
        return Sparse([self.matrices[i] for i in runs], self.solver)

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
        return np.array([A @ one for A, one in zip(self.matrices, v, strict=True)])

    def transposed_times(self, v: Array) -> Array:
        return np.array([A.T @ one for A, one in zip(self.matrices, v, strict=True)])

    def solve(self, b: Array) -> Array:
        return self.factorised()(b)

    @timed("linear_algebra")
    def factorised(self, accuracy: float = EXACT) -> Callable[[Array], Array]:
        shape = len(self.matrices), self.matrices[0].shape[0]
        rows, columns = (np.broadcast_to(v, shape) for v in (self.row_scale, self.column_scale))
        solver = SOLVERS[self.solver]
        solvers = [solver(A, rows[i], columns[i], accuracy) for i, A in enumerate(self.matrices)]

        @timed("linear_algebra")
        def solve_each(b: Array) -> Array:
            return np.array([solve(one) for solve, one in zip(solvers, b, strict=True)])

        return solve_each

    @timed("linear_algebra")
    def damped_solve(
        self, b: Array, damping: Array, centre: Array | float = 0.0, exact: int = 0
    ) -> Array:
        """Solve the augmented system, which stays sparse, for the residual r and the step d:

            r + A d = b,    A' r - damping d = -damping centre.

        The last `exact` rows get no residual: they are constraints.
        """
        n, steps = b.shape[1], []
        sides = np.hstack([b, -damping * centre])
        slack = 1.0 * (np.arange(n) < n - exact)
        for A, side, weights in zip(self.matrices, sides, damping, strict=True):
            blocks = [[sparse.diags_array(slack), A], [A.T, sparse.diags_array(-weights)]]
            steps.append(LU(_canonical(sparse.block_array(blocks, format="csr")))(side)[n:])
        return np.array(steps)

    def row_sizes(self, weights: Array | None = None) -> Array:
        sizes = np.zeros((len(self.matrices), self.matrices[0].shape[0]))
        for i, A in enumerate(self.matrices):
            entries = A.data if weights is None else A.data * weights[i].take(A.indices)
            row_of_entry = np.arange(A.shape[0]).repeat(np.diff(A.indptr))
            np.maximum.at(sizes[i], row_of_entry, np.abs(entries))
        return sizes

    def column_sizes(self) -> Array:
        sizes = np.zeros((len(self.matrices), self.matrices[0].shape[0]))
        for i, A in enumerate(self.matrices):
            np.maximum.at(sizes[i], A.indices, np.abs(A.data))
        return sizes

    def shortfall(self) -> Array:
        diagonal = np.stack([A.diagonal() for A in self.matrices])
        sums = np.stack([abs(A + A.T).sum(axis=1) for A in self.matrices]) / 2
        return np.maximum(sums - np.abs(diagonal) - diagonal, 0.0)

    def plain(self, position: int) -> Any:
        return self.matrices[position].copy()

    extended = plain


@dataclass
class Bordered:
    """A `Matrix` S + U V, where U has only k columns, kept as the sparse [[S, U], [V, -I]].

    The k extra variables are y = V x, so that solving the larger system solves (S + U V) x = b.
    The sum is never formed. Where the sizes of its entries are asked for, those of |S| + |U| |V|
    stand in: they are the sizes of the terms that F computes.
    """

    whole: Sparse
    k: int

    @staticmethod
    def of(matrices: list[LowRank], solver: str) -> "Bordered":
        n, k = matrices[0].U.shape
        corner = -sparse.eye_array(k, format="csr")
        blocks = [sparse.block_array([[S, U], [V, corner]], format="csr") for S, U, V in matrices]
        return Bordered(Sparse.of(blocks, n + k, solver), k)

    def not_finite(self) -> Array:
        return self.whole.not_finite()

    def mended(self, positions: Array, other: Any) -> "Bordered":
        return Bordered(self.whole.mended(positions, other), self.k)

    def scaled(self, rows: Array, columns: Array | None = None) -> "Bordered":
        all_columns = None if columns is None else self._padded(columns, 1.0)
        return Bordered(self.whole.scaled(self._padded(rows, 1.0), all_columns), self.k)

    def add_diagonal(self, diagonal: Array) -> "Bordered":
        self.whole.add_diagonal(self._padded(diagonal))
        return self

    def take(self, runs: Array) -> "Bordered":
        return Bordered(self.whole.take(runs), self.k)

    def selected(self, index: Array, sign: Array) -> "Bordered":
        return Bordered(self.whole.selected(*self._with_border(index, sign)), self.k)

    def reordered(self, order: Array, signs: Array) -> "Bordered":
        return Bordered(self.whole.reordered(*self._with_border(order, signs)), self.k)

    def absolute(self) -> "Bordered":
        return Bordered(self.whole.absolute(), self.k)

    def times(self, v: Array) -> Array:
        return self._through_border(self.whole.times, v)

    def transposed_times(self, v: Array) -> Array:
        return self._through_border(self.whole.transposed_times, v)

    def solve(self, b: Array) -> Array:
        return self.factorised()(b)

    def factorised(self, accuracy: float = EXACT) -> Callable[[Array], Array]:
        solve = self.whole.factorised(accuracy)
        return lambda b: solve(self._padded(b))[:, : -self.k]

    def damped_solve(self, b: Array, damping: Array, centre: Array | float = 0.0) -> Array:
        b, damping, centre = (self._padded(v + 0 * b) for v in (b, damping, centre))
        return self.whole.damped_solve(b, damping, centre, exact=self.k)[:, : -self.k]

    def row_sizes(self, weights: Array | None = None) -> Array:
        weights = self._ones() if weights is None else weights
        return self._through_border(self.whole.row_sizes, weights)

    def column_sizes(self) -> Array:
        def weighted_sizes(rows: Array) -> Array:
            return self.whole.scaled(rows).column_sizes()

        return self._through_border(weighted_sizes, self._ones())

    def shortfall(self) -> Array:
        """An upper bound: the shortfall of S, plus the row and column sums of |U| |V|, halved."""
        ones, sizes = self._ones(), self.absolute()
        inner = self._padded(ones)
        S = self.whole.scaled(inner, inner)
        sums_of_all = sizes.times(ones) + sizes.transposed_times(ones)
        sums_of_s = S.absolute().times(inner) + S.absolute().transposed_times(inner)
        return (S.shortfall() - sums_of_s / 2)[:, : -self.k] + sums_of_all / 2

    def plain(self, position: int) -> Any:
        whole = self.extended(position)
        n = whole.shape[0] - self.k
        return whole[:n, :n] + whole[:n, n:] @ whole[n:, :n]

    def extended(self, position: int) -> Any:
        return self.whole.plain(position)

    def _padded(self, v: Array, value: Array | float = 0.0) -> Array:
        """Return v with `value` appended for the extra variables."""
        return np.hstack([v, np.broadcast_to(value, (len(v), self.k))])

    def _with_border(self, index: Array, sign: Array) -> tuple[Array, Array]:
        """Extend a choice of rows and their signs to keep the extra rows as they are."""
        size = self.whole.matrices[0].shape[0]
        return np.r_[index, size - self.k : size], np.r_[sign, np.ones(self.k)]

    def _through_border(self, product: Callable[[Array], Array], v: Array) -> Array:
        """Apply a product of the whole matrix twice: for y = V v, and then for S v + U y."""
        y = product(self._padded(v))[:, -self.k :]
        return product(self._padded(v, y))[:, : -self.k]

    def _ones(self) -> Array:
        return np.ones((len(self.whole.matrices), self.whole.matrices[0].shape[0] - self.k))


def _with_values(A: Any, values: Array) -> Any:
    """Return a matrix that shares the pattern of A, and has these entries."""
    return sparse.csr_array((values, A.indices, A.indptr), A.shape)


def _canonical(A: Any) -> Any:
    """Return A as a sorted CSR array without duplicates. The user's own array is not changed."""
    A = sparse.csr_array(A, dtype=float)
    if not A.has_canonical_format:
        A = A.copy()
        A.sum_duplicates()
    return A
