"""`Matrix` in dense form: one (B, n, n) array."""

from collections.abc import Callable
from typing import Any

import numpy as np

from problems.arrays import Array, max_abs_per_run
from problems.calls import is_sparse
from solvers.linalg.matrix import EXACT
from solvers.timing import timed

# NumPy cannot keep the factors of a stack. Below this size, factorising it again beats a loop.
KEEP_FACTORS_FROM = 20


def solve_regular(A: Array, b: Array) -> Array:
    """The solutions for a stack, with NaN for each singular matrix, by NumPy's public functions."""
    regular, d = np.linalg.slogdet(A).sign != 0, np.full(b.shape, np.nan)
    d[regular] = np.linalg.solve(A[regular], b[regular, :, None])[:, :, 0]
    return d


try:  # The routine behind np.linalg.solve does that with one factorisation, but it is private.
    from numpy.linalg._umath_linalg import solve1
except ImportError:
    solve1 = solve_regular  # type: ignore[assignment, misc]


class Dense:
    def __init__(self, entries: Array) -> None:
        self.entries = entries  # (B, n, n)

    @staticmethod
    def of(matrices: list[Any], n: int) -> "Dense":
        """From dense or sparse matrices, with None for one that could not be computed."""
        filled: list[Any] = [np.full((n, n), np.nan) if m is None else m for m in matrices]
        return Dense(np.stack([m.toarray() if is_sparse(m) else m for m in filled], dtype=float))

    def not_finite(self) -> Array:
        """The positions of the matrices that hold NaN or infinity."""
        if np.isfinite(np.vdot(self.entries, self.entries)):
            return np.zeros(0, dtype=int)
        return np.flatnonzero(~np.isfinite(self.entries).all(axis=(1, 2)))

    def mended(self, positions: Array, other: Any) -> "Dense":
        """With the entries that are not finite taken from `other`, or failing that zero."""
        entries, spare = self.entries.copy(), other.entries if isinstance(other, Dense) else 0.0
        mended = np.where(np.isfinite(entries[positions]), entries[positions], spare)
        entries[positions] = np.where(np.isfinite(mended), mended, 0.0)
        return Dense(entries)

    def scaled(self, rows: Array, columns: Array | None = None) -> "Dense":
        n = rows.shape[1]
        entries = rows.repeat(n, axis=1).reshape(-1, n, n)  # quicker than broadcasting a short axis
        entries *= self.entries
        if columns is not None:
            entries *= columns[:, None].repeat(n, axis=1)
        return Dense(entries)

    def add_diagonal(self, diagonal: Array) -> "Dense":
        count, n, _ = self.entries.shape
        self.entries.reshape(count, n * n)[:, :: n + 1] += diagonal
        return self

    def take(self, rows: Array) -> "Dense":
        return Dense(self.entries[rows])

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

        # The transposes are in Fortran's order. A singular matrix gives infinities.
        factors = [dgetrf(matrix.T)[:2] for matrix in self.entries]
        return timed("linear_algebra")(
            lambda b: np.array([dgetrs(*lu, v, 1)[0] for lu, v in zip(factors, b, strict=True)])
        )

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
        own = self.entries.diagonal(axis1=1, axis2=2)
        sums = np.abs(self.entries + self.entries.transpose(0, 2, 1)).sum(axis=2) / 2
        return np.maximum(sums - np.abs(own) - own, 0.0)

    def plain(self, position: int) -> Array:
        return self.entries[position].copy()

    extended = plain
