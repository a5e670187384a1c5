"""Jacobians and Newton matrices as methods see them: the `Matrix` interface, and its dense form.

A `Matrix` holds one n x n matrix A for each run of a batch, and vectors have the shape (runs, n).
A method that uses only this interface works unchanged on the large forms in `sparse`.

Runs are independent. A matrix that is singular or not finite gives a solution that is not finite
for its own run, and never an exception.
"""

from collections.abc import Callable
from math import isfinite
from typing import Any, Protocol, Self

import numpy as np

from problems.arrays import Array, max_abs_per_run
from problems.calls import is_sparse
from solvers.timing import timed

# Relative residuals at which an iterative solver may stop. Direct solvers ignore them.
EXACT = 1e-10  # as good as factors
ROUGH = 1e-2  # enough for a search direction

# NumPy cannot keep the factors of a stack. Below this size, factorising it again beats a loop.
KEEP_FACTORS_FROM = 20
SLOW_TRANSPOSE = 100  # from this size, transposing a matrix costs more than transposed solves do


class Matrix(Protocol):
    def scaled(self, rows: Array, columns: Array | None = None) -> Self:
        """Return diag(rows) A diag(columns), as a new matrix."""

    def add_diagonal(self, diagonal: Array) -> Self:
        """Add diag(diagonal) in place. Jacobians are shared, so call `scaled` first for a copy."""

    def take(self, runs: Array) -> Self:
        """Return the matrices at these positions of the batch."""

    def selected(self, index: Array, sign: Array) -> Self:
        """Return A[index][:, index], with each row and each column multiplied by its sign."""

    def reordered(self, order: Array, signs: Array) -> Self:
        """Return A[order], with each row multiplied by its sign."""

    def absolute(self) -> Self:
        """Return |A|, entry by entry."""

    def times(self, v: Array) -> Array:
        """Return A v."""

    def transposed_times(self, v: Array) -> Array:
        """Return A' v."""

    def solve(self, b: Array) -> Array:
        """Return the d with A d = b."""

    def factorised(self, accuracy: float = EXACT) -> Callable[[Array], Array]:
        """Return a function like `solve`, which is quicker for several right-hand sides."""

    def damped_solve(self, b: Array, damping: Array, centre: Array | float = 0.0) -> Array:
        """Return the d that minimises |A d - b|^2 + sum(damping * (d - centre)^2)."""

    def row_sizes(self, weights: Array | None = None) -> Array:
        """Return, for each row i, the largest |A_ij| weights_j."""

    def column_sizes(self) -> Array:
        """Return, for each column j, the largest |A_ij|."""

    def shortfall(self) -> Array:
        """Return what each diagonal entry lacks for (A + A') / 2 to be diagonally dominant.

        Adding that to the diagonal makes A monotone, by Gershgorin's theorem.
        """

    def not_finite(self) -> Array:
        """Return the positions in the batch of the matrices that hold NaN or infinity."""

    def mended(self, positions: Array, other: Any) -> Self:
        """Return a copy in which the matrices at `positions` are finite.

        `other` is a `Matrix` of the same form with a substitute for each of them, or None. An entry
        that the substitute cannot supply becomes 0.
        """

    def plain(self, position: int) -> Any:
        """Return a copy of one run's matrix, as a NumPy array or a SciPy sparse array."""

    def extended(self, position: int) -> Any:
        """As `plain`; but S + U V, which may be too large to form, comes as [[S, U], [V, -I]]."""


def solve_regular(A: Array, b: Array) -> Array:
    """Solve a stack of systems, with NaN for each singular one, by NumPy's public functions."""
    regular = np.linalg.slogdet(A).sign != 0
    d = np.full(b.shape, np.nan)
    d[regular] = np.linalg.solve(A[regular], b[regular, :, None])[:, :, 0]
    return d


try:  # The routine behind np.linalg.solve does that with one factorisation, but it is private.
    from numpy.linalg._umath_linalg import solve1
except ImportError:
    solve1 = solve_regular  # type: ignore[assignment, misc]


class Dense:
    """A `Matrix` kept as one array of the shape (runs, n, n)."""

    def __init__(self, entries: Array) -> None:
        self.entries = entries

    @staticmethod
    def of(matrices: list[Any], n: int) -> "Dense":
        """Stack dense or sparse matrices. None stands for one that could not be computed."""
        filled: list[Any] = [np.full((n, n), np.nan) if m is None else m for m in matrices]
        arrays = [m.toarray() if is_sparse(m) else m for m in filled]
        return Dense(np.array(arrays, dtype=float, order="C"))

    def scaled(self, rows: Array, columns: Array | None = None) -> "Dense":
        n = rows.shape[1]
        if len(rows) == 1:
            entries = np.multiply(self.entries, rows[:, :, None], order="C")
            if columns is not None:
                entries *= columns[:, None]
            return Dense(entries)
        entries = rows.repeat(n, axis=1).reshape(-1, n, n)  # quicker than broadcasting a short axis
        entries *= self.entries
        if columns is not None:
            entries *= columns[:, None].repeat(n, axis=1)
        return Dense(entries)

    def add_diagonal(self, diagonal: Array) -> "Dense":
        count, n, _ = self.entries.shape
        self.entries.reshape(count, n * n)[:, :: n + 1] += diagonal
        return self

    def take(self, runs: Array) -> "Dense":
        return Dense(self.entries[runs])

    def selected(self, index: Array, sign: Array) -> "Dense":
        return Dense(self.entries.take(index, axis=1).take(index, axis=2) * np.outer(sign, sign))

    def reordered(self, order: Array, signs: Array) -> "Dense":
        return Dense(self.entries.take(order, axis=1) * signs[:, None])

    def absolute(self) -> "Dense":
        return Dense(np.abs(self.entries))

    def times(self, v: Array) -> Array:
        return np.matvec(self.entries, v)

    def transposed_times(self, v: Array) -> Array:
        return np.vecmat(v, self.entries)

    @timed("linear_algebra")
    def solve(self, b: Array) -> Array:
        return solve1(self.entries, b)

    @timed("linear_algebra")
    def factorised(self, accuracy: float = EXACT) -> Callable[[Array], Array]:
        if self.entries.shape[1] < KEEP_FACTORS_FROM:
            return self.solve
        from scipy.linalg.lapack import dgetrf, dgetrs  # SciPy is slow to import

        # LAPACK wants Fortran's order. A small matrix is copied into that. Of a large one we
        # factorise the transpose, which has it already. A singular matrix gives infinities.
        transposed = self.entries.shape[1] >= SLOW_TRANSPOSE
        copies = (self.entries if transposed else self.entries.mT).copy().mT
        factors = [dgetrf(matrix, True)[:2] for matrix in copies]  # in place

        @timed("linear_algebra")
        def solve(b: Array) -> Array:
            d = np.array(b, dtype=float, order="C")
            for (lu, pivots), row in zip(factors, d, strict=True):
                dgetrs(lu, pivots, row, transposed, True)  # in place
            return d

        return solve

    def damped_solve(self, b: Array, damping: Array, centre: Array | float = 0.0) -> Array:
        normal = Dense(self.entries.transpose(0, 2, 1) @ self.entries)
        return normal.add_diagonal(damping).solve(self.transposed_times(b) + damping * centre)

    def row_sizes(self, weights: Array | None = None) -> Array:
        entries = self.entries if weights is None else self.entries * weights[:, None, :]
        return max_abs_per_run(entries.reshape(-1, entries.shape[2])).reshape(entries.shape[:2])

    def column_sizes(self) -> Array:
        sizes = np.abs(self.entries)
        if sizes.shape[1] < 16 < len(sizes):  # NumPy reduces a short axis slowly
            sizes = np.ascontiguousarray(sizes.transpose(1, 0, 2)).transpose(1, 0, 2)
        return np.maximum.reduce(sizes, axis=1)

    def shortfall(self) -> Array:
        diagonal = self.entries.diagonal(axis1=1, axis2=2)
        sums = np.abs(self.entries + self.entries.transpose(0, 2, 1)).sum(axis=2) / 2
        return np.maximum(sums - np.abs(diagonal) - diagonal, 0.0)

    def not_finite(self) -> Array:
        if isfinite(np.vdot(self.entries, self.entries)):  # one quick pass, for the usual case
            return np.zeros(0, dtype=int)
        return np.flatnonzero(~np.isfinite(self.entries).all(axis=(1, 2)))

    def mended(self, positions: Array, other: Any) -> "Dense":
        """Only the entries that are not finite are replaced."""
        entries = self.entries.copy()
        substitute = other.entries if isinstance(other, Dense) else 0.0
        mended = np.where(np.isfinite(entries[positions]), entries[positions], substitute)
        entries[positions] = np.where(np.isfinite(mended), mended, 0.0)
        return Dense(entries)

    def plain(self, position: int) -> Array:
        return self.entries[position].copy()

    extended = plain
