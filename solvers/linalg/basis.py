"""A basis for pivoting: n of the columns of [M, -I, r], numbered in that order, for each row."""

from functools import cache
from typing import Any, Protocol

import numpy as np

from problems.arrays import Array
from solvers.linalg.dense import Dense
from solvers.linalg.matrix import Matrix

UPDATES = 40  # of sparse factors, before they are made afresh
BLAS_FROM = 48  # variables; from here on, updating each inverse in place beats updating the stack


class Basis(Protocol):
    def column(self, entering: Array) -> Array:
        """One of the columns for each row, in terms of the basis."""

    def replace(self, position: Array, entering: Array, column: Array) -> None:
        """Put that column at `position`; or, where that is n, change nothing."""

    def keep(self, which: Array) -> None:
        """Drop the other rows."""


def basis_of(matrix: Matrix, inside: Array, cover: Array) -> Basis:
    """With M's column where `inside`, and otherwise that of -I. A singular one gives NaN."""
    if isinstance(matrix, Dense):
        return _Inverse(matrix.entries, inside, cover)
    return _Factors(matrix.extended(0), inside[0], cover[0])


@cache
def _rank_one() -> Any:
    from scipy.linalg.blas import dger  # SciPy is slow to import

    return dger


class _Inverse:
    def __init__(self, M: Array, inside: Array, cover: Array) -> None:
        count, n = inside.shape
        self.columns = np.zeros((count, 2 * n + 1, n))
        self.columns[:, :n], self.columns[:, -1] = M.transpose(0, 2, 1), cover
        self.columns[:, n:-1] = -np.eye(n)
        self.inverse = self.columns[:, n:-1].copy()
        self.rows = self.all = np.arange(count)
        if len(i := np.flatnonzero(inside.any(axis=1))):
            B = np.where(inside[i, None], M[i], self.inverse[i])
            regular = np.isfinite(np.linalg.slogdet(B).logabsdet)
            self.inverse[i[regular]], self.inverse[i[~regular]] = np.linalg.inv(B[regular]), np.nan

    def column(self, entering: Array) -> Array:
        return np.matvec(self.inverse, self.columns[self.rows, entering])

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
        here = self.all, position * real
        row = self.inverse[here] * np.where(real, 1 / column[here], 0.0)[:, None]
        column[here] -= 1.0
        self.inverse -= np.einsum("bi,bj->bij", column, row)

    def keep(self, which: Array) -> None:
        self.inverse, self.rows = self.inverse[which], self.rows[which]
        self.all = self.all[: len(self.rows)]


class _Factors:
    """Of one sparse matrix: LU factors, and the product form of the pivots since."""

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
        entries, a = slice(*self.columns.indptr[entering[0] : entering[0] + 2]), np.zeros(self.size)
        a[self.columns.indices[entries]] = self.columns.data[entries]
        a = self.solve(a)[: self.n]
        for position, update in self.updates:
            if a[position]:
                a -= a[position] * update
        return a[None]

    def replace(self, position: Array, entering: Array, column: Array) -> None:
        if (at := int(position[0])) == self.n:
            return
        self.chosen[at], update = entering[0], column[0] / column[0, at]
        update[at] -= 1 / column[0, at]
        self.updates.append((at, update))
        if len(self.updates) >= UPDATES:
            self._factorise()

    def keep(self, which: Array) -> None:
        """There is only one row."""
