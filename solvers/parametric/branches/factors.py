"""The factors of a cell's equations with one more row, and the sign of their determinant."""

from contextlib import suppress
from typing import Any

import numpy as np

from problems.arrays import Array


class Factors:
    """J may be extended by rows and columns of its own. A singular matrix gives NaN."""

    def __init__(
        self, J: Any, free: Array, column: Array, border: Array, unit: Array, sizes: Array
    ) -> None:
        n, extra = len(free), J.shape[0] - len(free)
        self.places = np.append(np.arange(n), n + extra)
        self.rows, self.columns = np.ones((2, n + extra + 1))
        self.rows[self.places] = 1 / np.append(
            np.where(free, sizes, unit[:-1]), np.abs(border * unit).max()
        )
        self.columns[self.places] = unit
        kept, column = np.append(free, np.ones(extra)), np.append(column, np.zeros(extra))
        last = np.zeros(n + extra + 1)
        last[self.places] = border
        self.sign = 0.0
        self._solve: Any = None
        if isinstance(J, np.ndarray):
            self._dense(
                np.vstack([np.column_stack([kept[:, None] * J + np.diag(1 - kept), column]), last])
            )
        else:
            self._sparse(J, kept, column, last)

    def _dense(self, matrix: Array) -> None:
        from scipy.linalg.lapack import dgetrf, dgetrs  # SciPy is slow to import

        lu, pivots, failed = dgetrf(self.rows[:, None] * matrix * self.columns)
        if not failed:
            swaps = np.count_nonzero(pivots != np.arange(len(pivots)))
            self.sign = float(np.prod(np.sign(lu.diagonal())) * (-1) ** swaps)
            self._solve = lambda b: dgetrs(lu, pivots, b)[0]

    def _sparse(self, J: Any, kept: Array, column: Array, last: Array) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        from problems.matching import matched_rows

        inner = sparse.diags_array(kept) @ J + sparse.diags_array(1 - kept)
        matrix = sparse.vstack([sparse.hstack([inner, column[:, None]]), last[None]])
        matrix = (sparse.diags_array(self.rows) @ matrix @ sparse.diags_array(self.columns)).tocsc()
        if not np.isfinite(matrix.data).all() or (matched_rows(matrix.tocsr()) < 0).any():
            return  # SuperLU can crash on a matrix that is singular by its pattern
        with suppress(RuntimeError):
            lu = splu(matrix)
            self.sign, self._solve = determinant_sign(lu), lu.solve

    def solve(self, b: Array) -> Array:
        if self._solve is None:
            return np.full_like(b, np.nan)
        whole = np.zeros(len(self.rows))
        whole[self.places] = b
        return np.asarray((self._solve(whole * self.rows) * self.columns)[self.places])


def determinant_sign(lu: Any) -> float:
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    n = lu.shape[0]
    permutation = sparse.csr_array((np.ones(n), (lu.perm_r, lu.perm_c)), lu.shape)
    cycles = connected_components(permutation, directed=False, return_labels=False)
    return float(np.prod(np.sign(lu.U.diagonal())) * (-1) ** (n - cycles))
