"""The sparse linear solvers by name, and the choice between them."""

from collections.abc import Callable
from typing import Any

from problems.arrays import Array
from solvers.linalg.direct import LU, Solve
from solvers.linalg.iterative import Krylov
from solvers.linalg.pattern import pattern_of

# From a matrix, the scalings of its rows and columns, and the accuracy that will do.
LinearSolver = Callable[[Any, Array, Array, float], Solve]

LARGE, WIDE = 2000, 80  # variables, and those in a cut: from here on, multigrid beats factors


def by_matrix(A: Any, rows: Array, columns: Array, accuracy: float) -> Solve:
    """Iterations for a wide diffusion, or a symmetric matrix whose graph is not flat. Else LU."""
    n = A.shape[0]
    if n >= LARGE and A.diagonal().all() and (width := pattern_of(A).width) >= WIDE:
        krylov = Krylov(A, rows, columns, accuracy)
        if krylov.diffusive or (krylov.symmetric and width**2 >= n):
            return krylov
    return LU(A)


SOLVERS: dict[str, LinearSolver] = {
    "auto": by_matrix,
    "direct": lambda A, *_: LU(A),
    "iterative": Krylov,
}
