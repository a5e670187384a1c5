"""Krylov methods, for the large grids whose LU factors would fill.

A Newton matrix is A = diag(rows) B diag(columns), and it is B that may be symmetric or a
*diffusion*: a matrix whose diagonal is positive and about outweighs its other entries, none of
which is positive. So we solve with B: by conjugate gradients if it is symmetric, else by BiCGSTAB.

The preconditioner is the diagonal. Where that is slow on a diffusion, and the optional PyAMG is
installed, it is algebraic multigrid. If the iterations fail, LU takes over, so PyAMG is needed only
for speed.

J. W. Ruge and K. Stüben, "Algebraic multigrid".
"""

import warnings
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, cg

from problems.arrays import Array, norm
from problems.sampling import scatter
from solvers.linalg.direct import LU, Solve, pattern_of

MAX_STEPS = 1000  # with the diagonal as the preconditioner
FEW_STEPS = 120  # so many of those cost less than multigrid's set-up and cycles
MAX_CYCLES = 30  # with multigrid

# Limits on the sum of the sizes of a row's other entries, as a share of its diagonal.
DIFFUSION = 1.05  # a little above 1, to allow for a weak source term
DOMINANT = 0.9  # below this, the diagonal alone converges in few steps

ASYMMETRY = 1e-12  # rounding explains this much
ROUNDING = 1e-13  # the least relative residual that we ask for

NO_MULTIGRID = (
    'linear_solver="iterative" would be quicker here with multigrid, which needs PyAMG: install it '
    'with `pip install "equisweep[multigrid]"`. The solve goes on without it.'
)


class Krylov:
    """A `Solve` for one CSR array A, whose rows and columns were scaled by `rows` and `columns`.

    `accuracy` is the relative residual that will do. `was_named` says that the user asked for this
    solver, and so should be told if multigrid is missing.
    """

    def __init__(
        self, A: Any, rows: Array, columns: Array, accuracy: float, was_named: bool = False
    ) -> None:
        self.A, self.accuracy, self.was_named = A, accuracy, was_named
        pattern = pattern_of(A)

        # Undo the scaling, except by 0, and choose the rows' signs to make the diagonal positive.
        rows, columns = (np.where(np.abs(v) > 1e-100, v, 1.0) for v in (rows, columns))
        rows = rows * np.where(A.diagonal() * rows * columns < 0, -1.0, 1.0)
        B = pattern.matrix(A.data / (rows[pattern.rows] * columns[pattern.columns]))
        diagonal = B.diagonal()
        off_diagonal = B.data * (pattern.rows != pattern.columns)
        B.eliminate_zeros()
        self.B, self.rows, self.columns = B, rows, columns

        # For each row, the sum of the sizes of its other entries, over its diagonal.
        self.coupling = np.bincount(pattern.rows, np.abs(off_diagonal), pattern.n) / diagonal
        usable = bool(diagonal.all() and np.isfinite(B.data).all())
        self.is_diffusion = usable and off_diagonal.max() <= 0 and self.coupling.max() < DIFFUSION
        probe = scatter(pattern.n)
        v = probe / diagonal
        self.is_symmetric = usable and bool(norm(B @ v - v @ B) <= ASYMMETRY * norm(probe))
        # Each step carries information across one layer of the graph, which has n / width of them.
        self.is_easy = self.coupling.max() < DOMINANT or pattern.n / pattern.width < FEW_STEPS

        self.jacobi = sparse.diags_array(1 / diagonal)
        self.multigrid: LinearOperator | None = None
        self.direct: Solve | None = None if usable else LU(A)
        self.latest = np.zeros(pattern.n)  # the latest iterate, from which the next solve starts

    def needs_few_steps(self) -> bool:
        """Whether this is a diffusion that one of the preconditioners at hand solves quickly."""
        return self.is_diffusion and (self.is_easy or _has_pyamg())

    def __call__(self, b: Array) -> Array:
        if self.direct is None:
            if self._converges(b / self.rows):
                return self.latest / self.columns
            self.direct = LU(self.A)
        return self.direct(b)

    def _converges(self, b: Array) -> bool:
        """Iterate on B d = b, leave the result in `latest`, and say whether it is accurate."""
        # A row that is all diagonal says little of how far the others have to go.
        wanted = max(self.accuracy * norm(b * np.minimum(self.coupling, 1)), ROUNDING * norm(b))

        def iterate(preconditioner: Any, limit: int) -> bool:
            method = cg if self.is_symmetric else bicgstab
            self.latest, failed = method(
                self.B, b, self.latest, rtol=0, atol=wanted, maxiter=limit, M=preconditioner
            )
            return not failed and bool(np.isfinite(self.latest).all())

        if not self.is_diffusion:
            return iterate(self.jacobi, MAX_STEPS)
        if self.multigrid is None:
            if self.is_easy and iterate(self.jacobi, FEW_STEPS):
                return True
            if not _has_pyamg():
                if self.was_named:
                    warnings.warn(NO_MULTIGRID, stacklevel=1)
                return iterate(self.jacobi, MAX_STEPS)
            self.multigrid = _v_cycle(self.B)
        return iterate(self.multigrid, MAX_CYCLES)


def _has_pyamg() -> bool:
    try:
        import pyamg  # noqa: F401
    except ImportError:
        return False
    return True


def _v_cycle(B: Any) -> LinearOperator:
    """Return one multigrid V-cycle for B, as a preconditioner.

    PyAMG builds the levels. Its own cycle computes two more residuals, a third of its time.
    """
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
