"""Sparse LU factors, by SuperLU. They are those of the transpose, which is CSC.

SuperLU writes out of bounds on a matrix that is singular by its pattern alone, and so can kill the
process. It never sees one.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from problems.arrays import Array
from solvers.linalg.pattern import DIAGONAL_PIVOTS, PANELS, pattern_of

Solve = Callable[[Array], Array]  # NaN where the matrix is singular

ACCURACY = 1e-9  # relative residual, row by row, that a restricted choice of pivots must reach
WITH_BORDER = 1e-5  # enough there, since the next choice may fill the factors
# Tiny pivots make later ones cancel to 0. SuperLU then leaves the diagonal, and the factors fill. A
# large matrix cannot risk that, so its diagonal is raised to this share of its rows and columns.
RAISED_FROM, LEAST_PIVOT = 10_000, 2e-9
REFINEMENTS = 8
LAST_RESORT = 2.0**-40  # on the border's entries, so that they are pivots only where no other is


class LU:
    """With the pivots that fill least, as long as those are accurate."""

    def __init__(self, A: Any) -> None:
        A = _without_zeros(A.copy())
        self.A, self.sizes, self.choices = A, abs(A), _choices(A)
        self.solve, self.accuracy = next(self.choices)

    def __call__(self, b: Array) -> Array:
        while self.accuracy is not None:
            if (d := self._refined(b, self.accuracy)) is not None:
                return d
            self.solve, self.accuracy = next(self.choices)
        return self.solve(b)

    def _refined(self, b: Array, enough: float) -> Array | None:
        """By generalised conjugate residuals, which also mend a few directions that are far off."""
        d, earlier = self.solve(b), list[tuple[Array, Array]]()
        for k in range(REFINEMENTS + 1):
            left, terms = b - self.A @ d, self.sizes @ np.abs(d) + np.abs(b)
            if (np.abs(left) <= ACCURACY * terms).all():
                return d
            if not k:
                weights = 1 / (terms + 1e-9 * terms.max())
            if k < REFINEMENTS:
                image = weights * (self.A @ (step := self.solve(left)))
                for other, its_image in earlier:
                    share = image @ its_image
                    step, image = step - share * other, image - share * its_image
                earlier.append((step / (length := np.linalg.norm(image)), image / length))
                d = d + (weights * left) @ image / length**2 * step
        return d if (np.abs(left) <= enough * (terms + 1e-9 * terms.max())).all() else None


def _choices(A: Any) -> Iterator[tuple[Solve, float | None]]:
    """Factors, each with the accuracy that will do if ACCURACY is missed. The last has None."""
    pattern = pattern_of(A)
    weights = np.where(pattern.border, LAST_RESORT, 1.0)
    if A.diagonal().all() and (solve := _on_diagonal(A, weights)) is not _unknown:
        yield solve, 1e-13
    if not pattern.has_transversal:
        yield _unknown, None
    if pattern.border.any():
        yield (solve := _pivoted(A, weights)), None if solve is _unknown else WITH_BORDER
    yield _pivoted(A, np.ones_like(weights)), None


def _on_diagonal(A: Any, weights: Array) -> Solve:
    moved = pattern_of(A).for_diagonal_pivots
    ordered, places = moved(A), np.argsort(moved.order)
    if len(places) >= RAISED_FROM:
        sizes, own = abs(ordered), ordered.diagonal()
        least = LEAST_PIVOT * np.minimum(sizes.max(axis=0).toarray(), sizes.max(axis=1).toarray())
        ordered.setdiag(np.copysign(np.maximum(np.abs(own), least), own))
    ordered.data *= weights[moved.order][ordered.indices]
    lu = _factors(ordered, "NATURAL", **DIAGONAL_PIVOTS)
    return (lambda b: weights * lu.solve(b[moved.order], "T")[places]) if lu else _unknown


def _pivoted(A: Any, weights: Array) -> Solve:
    moved = pattern_of(A).for_any_pivots
    ordered = moved(A)
    ordered.data *= weights[ordered.indices]
    lu = _factors(ordered, "NATURAL")
    return (lambda b: weights * lu.solve(b[moved.order], "T")) if lu else _unknown


def solver_for_once(A: Any) -> Solve:
    """For one matrix whose pattern will not come again."""
    A = _without_zeros(A.sorted_indices())
    if not (pattern := pattern_of(A)).has_transversal:
        return _unknown
    if pattern.border.any():
        return LU(A)
    lu = _factors(A, "COLAMD")
    return (lambda b: lu.solve(b, "T")) if lu else _unknown


def _unknown(b: Array) -> Array:
    return np.full_like(b, np.nan)


def _without_zeros(A: Any) -> Any:
    A.eliminate_zeros()
    return A


def _factors(A: Any, order: str, **settings: Any) -> Any:
    """None if A is singular or not finite."""
    if np.isfinite(A.data).all():
        with suppress(RuntimeError):
            return splu(A.T, order, **PANELS, **settings)
    return None
