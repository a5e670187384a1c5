"""The basis of a complementary path, and its update after a pivot.

For each run it is n of the columns of [M, -I, r], which are numbered in that order. A dense problem
keeps the inverse of its basis. A sparse one keeps LU factors, and the pivots since they were made.
"""

from functools import cache
from typing import Any, Protocol

import numpy as np

from problems.arrays import Array
from solvers.linalg.matrix import Dense, Matrix

UPDATES = 40  # of sparse factors, before they are made afresh
BLAS_FROM = 48  # variables; from here on, updating each inverse in place beats updating the stack


class Basis(Protocol):
    def column(self, entering: Array) -> Array:
        """Return the column that each run names, in terms of its basis: (runs, n)."""

    def replace(self, position: Array, entering: Array, column: Array) -> None:
        """Put that column at `position`; or, where that is n, change nothing."""

    def keep(self, which: Array) -> None:
        """Keep only the runs in this mask."""


def basis_of(matrix: Matrix, inside: Array, cover: Array) -> Basis:
    """Return the basis with M's columns where `inside`, and otherwise those of -I.

    `cover` is the column r. If a run's basis is singular, its `column` is NaN.
    """
    if isinstance(matrix, Dense):
        return _DenseBasis(matrix.entries, inside, cover)
    return _SparseBasis(matrix.extended(0), inside[0], cover[0])


@cache
def _rank_one() -> Any:
    from scipy.linalg.blas import dger  # SciPy is slow to import

    return dger


class _DenseBasis:
    """The explicit inverses of all the runs, to each of which a pivot adds a rank-one term."""

    def __init__(self, M: Array, inside: Array, cover: Array) -> None:
        count, n = inside.shape
        self.columns = np.zeros((count, 2 * n + 1, n))
        self.columns[:, :n] = M.transpose(0, 2, 1)
        self.columns[:, n:-1] = -np.eye(n)
        self.columns[:, -1] = cover
        self.inverse = self.columns[:, n:-1].copy()
        self.runs = np.arange(count)  # the entries of `columns` that are still in use
        self.each = np.arange(count)  # and those of `inverse`
        if len(i := np.flatnonzero(inside.any(axis=1))):
            B = np.where(inside[i, None], M[i], self.inverse[i])
            regular = np.isfinite(np.linalg.slogdet(B).logabsdet)
            self.inverse[i[regular]] = np.linalg.inv(B[regular])
            self.inverse[i[~regular]] = np.nan

    def column(self, entering: Array) -> Array:
        return np.matvec(self.inverse, self.columns[self.runs, entering])

    def replace(self, position: Array, entering: Array, column: Array) -> None:
        n = column.shape[1]
        if n >= BLAS_FROM:
            for i, at in enumerate(position.tolist()):
                if at < n:
                    inverse, change = self.inverse[i], column[i]
                    row = inverse[at] / change[at]
                    change[at] -= 1.0
                    _rank_one()(-1.0, row, change, a=inverse.T, overwrite_a=True)
            return
        real = position < n
        here = self.each, position * real
        row = self.inverse[here] * np.where(real, 1 / column[here], 0.0)[:, None]
        column[here] -= 1.0
        self.inverse -= np.einsum("bi,bj->bij", column, row)

    def keep(self, which: Array) -> None:
        self.inverse, self.runs = self.inverse[which], self.runs[which]
        self.each = self.each[: len(self.runs)]


class _SparseBasis:
    """The LU factors of one run's basis, and the later pivots in product form."""

    def __init__(self, M: Any, inside: Array, cover: Array) -> None:
        from scipy import sparse

        self.n = n = len(inside)
        M, self.size = M.tocsc(), M.shape[0]  # the columns of a border are always in the basis
        r = sparse.csc_array(np.pad(cover, (0, self.size - n))[:, None])
        parts = [M[:, :n], -sparse.eye_array(self.size, n, format="csc"), r, M[:, n:]]
        self.columns = sparse.hstack(parts, format="csc")
        self.chosen = np.r_[np.arange(n) + n * ~inside, 2 * n + 1 : n + 1 + self.size]
        self._factorise()

    def _factorise(self) -> None:
        from solvers.linalg.direct import solver_for_once

        self.solve = solver_for_once(self.columns[:, self.chosen].tocsr())
        self.updates: list[tuple[int, Array]] = []

    def column(self, entering: Array) -> Array:
        entries = slice(*self.columns.indptr[entering[0] : entering[0] + 2])
        a = np.zeros(self.size)
        a[self.columns.indices[entries]] = self.columns.data[entries]
        a = self.solve(a)[: self.n]
        for position, update in self.updates:
            if a[position]:
                a -= a[position] * update
        return a[None]

    def replace(self, position: Array, entering: Array, column: Array) -> None:
        if (at := int(position[0])) == self.n:
            return
        self.chosen[at] = entering[0]
        update = column[0] / column[0, at]
        update[at] -= 1 / column[0, at]
        self.updates.append((at, update))
        if len(self.updates) >= UPDATES:
            self._factorise()

    def keep(self, which: Array) -> None:
        """There is only one run, so there is nothing to drop."""
