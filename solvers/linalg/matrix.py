"""The Newton matrix, as methods see it.

A `Matrix` holds one n x n matrix per row of a batch. Vectors are (B, n). A singular or
non-finite matrix gives NaN in its own row, and never an exception.
"""

from collections.abc import Callable
from typing import Any, Protocol, Self

from problems.arrays import Array

EXACT, ROUGH = 1e-10, 1e-2  # relative residuals, for a solver that iterates


class Matrix(Protocol):
    def scaled(self, rows: Array, columns: Array | None = None) -> Self:
        """diag(rows) A diag(columns), as a new matrix."""

    def add_diagonal(self, diagonal: Array) -> Self:
        """Add diag(diagonal) in place, to a matrix that `scaled` made."""

    def take(self, rows: Array) -> Self:
        """The matrices of these rows of the batch."""

    def selected(self, index: Array, sign: Array) -> Self:
        """With these rows and the same columns, each times its sign."""

    def reordered(self, order: Array, signs: Array) -> Self:
        """With the rows in this order, each times its sign."""

    def absolute(self) -> Self:
        """|A|, entry by entry."""

    def times(self, v: Array) -> Array:
        """A v."""

    def transposed_times(self, v: Array) -> Array:
        """A' v."""

    def solve(self, b: Array) -> Array:
        """The d with A d = b."""

    def factorised(self, accuracy: float = EXACT) -> Callable[[Array], Array]:
        """`solve`, for several right-hand sides in turn."""

    def damped_solve(self, b: Array, damping: Array, centre: Array | float = 0.0) -> Array:
        """The d that minimises |A d - b|^2 + sum(damping * (d - centre)^2)."""

    def row_sizes(self, weights: Array | None = None) -> Array:
        """For each row i, the largest |A_ij| weights_j."""

    def column_sizes(self) -> Array:
        """For each column j, the largest |A_ij|."""

    def shortfall(self) -> Array:
        """What the diagonal lacks to dominate A + A', which would make A monotone (Gershgorin)."""

    def plain(self, position: int) -> Any:
        """A copy of one matrix, as a NumPy array or a SciPy sparse array."""

    def extended(self, position: int) -> Any:
        """`plain`; but for S + U V, which may be too large to form, [[S, U], [V, -I]]."""
