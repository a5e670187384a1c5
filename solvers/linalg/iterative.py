"""Krylov methods, for the large grids whose LU factors would fill."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, cg

from problems.arrays import Array, norm
from problems.sampling import scatter
from solvers.linalg.direct import LU, Solve
from solvers.linalg.pattern import pattern_of

CYCLES, STEPS = 30, 1000  # the limits with multigrid, and with the diagonal alone
FEW = 120  # of the latter, which cost less than multigrid's set-up and cycles
DOMINANT = 0.9  # of the diagonal: where the other entries of a row are less, few are needed


class Krylov:
    """Conjugate gradients if it is symmetric, else BiCGSTAB. If that fails, LU takes over.

    A is diag(rows) B diag(columns), and B is what should be symmetric, or like a diffusion. In that
    case algebraic multigrid preconditions it (J. W. Ruge and K. Stüben, "Algebraic multigrid").
    """

    def __init__(self, A: Any, rows: Array, columns: Array, accuracy: float) -> None:
        pattern, self.A, self.accuracy = pattern_of(A), A, accuracy
        self.rows, self.columns = (np.where(np.abs(v) > 1e-100, v, 1.0) for v in (rows, columns))
        self.rows = self.rows * np.where(A.diagonal() * self.rows * self.columns < 0, -1.0, 1.0)
        B = pattern.matrix(A.data / (self.rows[pattern.rows] * self.columns[pattern.columns]))
        self.diagonal, off = B.diagonal(), B.data * (pattern.rows != pattern.columns)
        B.eliminate_zeros()
        self.B, self.others = B, np.bincount(pattern.rows, np.abs(off), pattern.n) / self.diagonal
        usable = bool(self.diagonal.all() and np.isfinite(B.data).all())
        self.diffusive = usable and off.max() <= 0 and self.others.max() < 1.05
        v = scatter(pattern.n) / self.diagonal
        self.symmetric = usable and bool(norm(B @ v - v @ B) <= 1e-12 * norm(scatter(pattern.n)))
        self.last = np.zeros(pattern.n)  # the solution before, from which the next starts
        self.simple = self.others.max() < DOMINANT or pattern.n / pattern.width < FEW
        self.cycling = False
        self.direct: Solve | None = None if usable else LU(A)
        self.preconditioner = sparse.diags_array(1 / self.diagonal)

    def __call__(self, b: Array) -> Array:
        if self.direct is None:
            if (d := self._iterate(b / self.rows)) is not None:
                return d / self.columns
            self.direct = LU(self.A)
        return self.direct(b)

    def _iterate(self, b: Array) -> Array | None:
        # A row that is all diagonal says little of how far the others have to go.
        wanted = max(self.accuracy * norm(b * np.minimum(self.others, 1)), 1e-13 * norm(b))

        def run(limit: int) -> bool:
            method = cg if self.symmetric else bicgstab
            self.last, failed = method(
                self.B, b, self.last, rtol=0, atol=wanted, maxiter=limit, M=self.preconditioner
            )
            return not failed and bool(np.isfinite(self.last).all())

        if not self.cycling:
            if (self.simple or not self.diffusive) and run(FEW if self.diffusive else STEPS):
                return self.last
            if not self.diffusive:
                return None
            self.preconditioner, self.cycling = _multigrid(self.B), True
        return self.last if run(CYCLES) else None


def _multigrid(B: Any) -> Any:
    """One V-cycle. PyAMG's own takes two more residuals, which is a third of its time."""
    from pyamg import ruge_stuben_solver
    from pyamg.relaxation.relaxation import gauss_seidel

    levels = ruge_stuben_solver(B, interpolation="direct", max_coarse=50).levels

    def cycle(b: Array, k: int = 0) -> Array:
        level, d = levels[k], np.zeros_like(b)
        if k + 1 == len(levels):  # not factors, since coarsening may stop at any size
            gauss_seidel(level.A, d, b, 10, "symmetric")
            return d
        gauss_seidel(level.A, d, b, sweep="forward")
        d += level.P @ cycle(level.R @ (b - level.A @ d), k + 1)
        gauss_seidel(level.A, d, b, sweep="backward")
        return d

    return LinearOperator(B.shape, cycle, dtype=float)
