"""Jacobians by forward differences that never leave the bounds.

Variables that share no row of the sparsity pattern are moved together, at the cost of one call of F
for each such colour. Without a pattern each variable is a colour of its own, and the Jacobian of a
large problem is stored by the entries that turn out not to be zero.
"""

from typing import Any, NamedTuple

import numpy as np

from problems.arrays import Array
from problems.bounds import Box
from problems.calls import (
    DENSE_SHARE,
    DOUBLE,
    SINGLE,
    SPARSE_FROM,
    Errors,
    Jacobians,
    Values,
)

CHUNK_ENTRIES = 2**20  # entries of the points passed to F at a time
MAX_DENSE = 2000  # variables; a larger Jacobian stays sparse however full it is


class StepSizes(NamedTuple):
    """How far to step, for one precision of F."""

    length: float  # relative; the square root of the machine epsilon
    least: float  # near 0, x counts as this part of its scale
    noise: float  # a smaller relative change in F has too few correct digits
    longer: float  # how much the step grows where a whole row or column drowns in rounding


STEP_SIZES = {
    DOUBLE: StepSizes(1.5e-8, 0.01, 1e-12, 1e4),
    SINGLE: StepSizes(3.5e-4, 0.3, 1e-5, 50.0),
}


class Differences:
    """Called as an `Evaluator`'s `jacobians` is. `pattern` is a COO matrix, or None."""

    def __init__(self, values: Values, box: Box, pattern: Any, precision: float = DOUBLE) -> None:
        self.values, self.box, self.pattern = values, box, pattern
        self.sizes = STEP_SIZES[precision]
        self.moving = box.moving
        self.colours = np.arange(len(box.moving)) if pattern is None else colouring(pattern)

    def __call__(self, runs: Array, X: Array, F: Array, errors: Errors) -> Jacobians:
        least = self.sizes.least * self.box.take(runs).scale
        length = self.sizes.length * np.maximum(np.abs(X), least)
        if self.pattern is None and X.shape[1] < SPARSE_FROM:
            return self._dense(runs, X, F, length, errors)
        return [self._sparse(runs[[i]], X[i], F[i], length[i], errors, i) for i in range(len(X))]

    def _dense(self, runs: Array, X: Array, F: Array, length: Array, errors: Errors) -> Array:
        """Difference a whole batch in one call of F, and again where a step was badly chosen."""
        n = X.shape[1]

        def quotients(i: Array, sign: int) -> tuple[Array, Array]:
            """Return the Jacobians of X[i], and a mask of entries that are mostly rounding."""
            moved = self._moved(runs[i], X[i], length[i], sign)
            points = np.where(np.eye(n, dtype=bool), moved[:, None], X[i, None])
            raised: Errors = {}
            values = self.values(runs[i].repeat(n), points.reshape(-1, n), raised).reshape(-1, n, n)
            errors.update({int(i[position // n]): error for position, error in raised.items()})
            change = (values - F[i, None]).transpose(0, 2, 1)
            step = np.where(self.moving, moved - X[i], np.inf)[:, None]
            return change / step, np.abs(change) < self.sizes.noise * np.abs(F[i, :, None])

        slope, weak = quotients(np.arange(len(X)), 1)
        i = np.flatnonzero(~np.isfinite(slope).all(axis=(1, 2)))
        if len(i):  # the domain ends within one step: go the other way
            slope[i] = np.where(np.isfinite(slope[i]), slope[i], quotients(i, -1)[0])
        for _ in range(2):  # lengthen the step where a whole row or column is lost to rounding
            lost = (weak.all(axis=1, keepdims=True) | weak.all(axis=2, keepdims=True)) & self.moving
            i = np.flatnonzero(lost.any(axis=(1, 2)))
            if not len(i):
                break
            length = length * self.sizes.longer
            other, weak_too = quotients(i, 1)
            slope[i] = np.where(lost[i] & np.isfinite(other), other, slope[i])
            weak[i] &= weak_too | ~lost[i]
        return slope

    def _sparse(
        self, run: Array, x: Array, f: Array, length: Array, errors: Errors, position: int
    ) -> Any:
        """Difference one run, with a point for each colour. An error goes under `position`."""
        from scipy.sparse import csr_array

        n, count = len(x), self.colours.max() + 1
        moved = self._moved(run, x[None], length[None], 1)[0]
        step = np.where(self.moving, moved - x, np.inf)
        chunk = max(1, CHUNK_ENTRIES // n)
        parts = []
        for first in range(0, count, chunk):
            chosen = np.arange(first, min(first + chunk, count))
            raised: Errors = {}
            points = np.where(self.colours == chosen[:, None], moved, x)
            change = self.values(run.repeat(len(points)), points, raised) - f
            for error in raised.values():
                errors[position] = error
            if self.pattern is None:
                columns, rows = np.nonzero(np.abs(change) > 0)
                columns += first
            else:
                wanted = np.isin(self.colours[self.pattern.col], chosen)
                rows, columns = self.pattern.row[wanted], self.pattern.col[wanted]
            slopes = change[self.colours[columns] - first, rows] / step[columns]
            parts.append((slopes, rows, columns))
        slopes, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        matrix = csr_array((slopes, (rows, columns)), (n, n))
        return matrix.toarray() if n <= MAX_DENSE and matrix.nnz > DENSE_SHARE * n * n else matrix

    def _moved(self, runs: Array, x: Array, length: Array, sign: int) -> Array:
        """Return the point one step away in every variable: towards `sign` where there is room."""
        box = self.box.take(runs)
        ahead, behind = box.clip(x + sign * length), box.clip(x - sign * length)
        return np.where(np.abs(ahead - x) >= 0.5 * np.abs(behind - x), ahead, behind)


def colouring(pattern: Any) -> Array:
    """Give each column the first colour that no column with an entry in its rows has yet."""
    by_column = pattern.tocsc()
    pointers, rows = by_column.indptr.tolist(), by_column.indices.tolist()
    used = [0] * pattern.shape[0]  # each row's colours, as the bits of an integer
    colours = []
    for j in range(pattern.shape[1]):
        mine, taken = rows[pointers[j] : pointers[j + 1]], 0
        for i in mine:
            taken |= used[i]
        free = ~taken & (taken + 1)  # the lowest bit that is not set
        for i in mine:
            used[i] |= free
        colours.append(free.bit_length() - 1)
    return np.array(colours)
