"""The geometry of solutions as one parameter p moves: curves in y = (x, p), one cell at a time.

A *cell* says of each variable whether it is on its lower bound, free, or on its upper bound. Within
a cell the solutions obey n smooth equations H(y) = 0 in n + 1 unknowns,

    H_i = x_i - lower_i(p),    F_i(x, p),    or    x_i - upper_i(p),

and so they form curves. A curve stays in its cell while the cell's *margins* are at least 0. Those
are a free variable's gaps to its bounds, the F of a variable on its lower bound (-F on the upper),
and the gaps of p to the ends of its range. A *face* of the cell is where one margin is 0.

One more equation picks a point of a curve. Its gradient, the *border*, makes the Jacobian of H
square. That bordered matrix gives Newton's step and the tangent, and stays regular at a fold.

Lengths are measured in each point's own *unit*, which shrinks with each entry of y. So a detail
near 0 is not lost because the curve also goes far out, or because the range is wide.

E. Allgower and K. Georg, "Introduction to numerical continuation methods".
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from problems.arrays import Array, all_true, filled
from problems.errors import InputError
from problems.free_parameters import FreeParameters
from problems.sampling import scatter
from solvers.batch_problem import BatchProblem
from solvers.linalg.matrix import Matrix

LOWER, FREE, UPPER = -1, 0, 1  # the entries of a cell

# Distances and margins are measured in each point's `unit`.
ON_FACE = 1e-8  # a margin that counts as 0
SAME_POINT = 1e-5  # a distance at which two points count as one
CONVERGED = 1e-10  # a Newton step that ends the correction
STALLED = 1e-7  # so does a step below this that fails to halve, since that is round-off
DIVERGED = 1e3  # a Newton step that abandons the correction
NEWTON_STEPS = 8  # a guess that needs more was too far away
BISECTIONS = 24  # they narrow one step of a branch to about 1e-9
# Beyond this size a full border would fill the sparse factors, so it keeps only so many entries.
FULL_BORDER, BORDER_ENTRIES = 200, 8
ONE_RUN = np.zeros(1, dtype=int)

UNIT_PER_SIZE = 10  # the unit of an entry of y, as a multiple of its size, between the two limits
FINEST_UNIT = 1e-7  # the least share of its extent that a unit may be, for the sake of round-off
OUTWEIGHS = 10  # the most that a unit of p may move a row, beside what those of x do
NEGLIGIBLE = 1e-12  # of a variable's scale: seeds that are all smaller say nothing of its size
NARROWEST = 1e-4  # of the size of p: a narrower range is measured as if it had this width


@dataclass
class CurvePoint:
    """A point y in a cell, with F and the bounds there, and their derivatives.

    Its 2 n + 2 margins are ordered thus: the lower side of each variable, the upper side of each,
    and the two ends of the range of p.
    """

    y: Array
    cell: Array
    f: Array
    lower: Array
    upper: Array
    J: Matrix  # dF/dx
    slopes: Array  # the derivatives in p of F, lower and upper: (3, n)
    unit: Array  # what a change in each entry of y is measured against
    # These three are known once the point has been `directed`.
    tangent: Any = None  # of length 1
    orientation: float = 0.0  # the sign of the bordered determinant, which changes at a crossing
    factors: Any = None  # of the bordered matrix

    @property
    def n(self) -> int:
        return len(self.f)

    def in_cell(self, cell: Array) -> "CurvePoint":
        return replace(self, cell=cell, tangent=None)

    def reversed(self) -> "CurvePoint":
        return replace(self, tangent=-self.tangent, orientation=-self.orientation)

    # Lengths.

    @cached_property
    def row_sizes(self) -> Array:
        """The largest change of each row of F when one entry of y moves by its unit."""
        through_x = self.J.row_sizes(self.unit[None, :-1])[0]
        sizes = np.maximum(through_x, np.abs(self.slopes[0]) * self.unit[-1])
        return np.where(sizes > 0, sizes, 1.0)

    @cached_property
    def weights(self) -> Array:
        """The weights of y in a length, in which all variables together count about as p does."""
        return np.append(np.full(self.n, 0.5 / np.sqrt(self.n)), 1.0) / self.unit

    def length(self, d: Array) -> float:
        return float(np.linalg.norm(d * self.weights))

    def dot(self, a: Array, b: Array) -> float:
        """Return the inner product that belongs to `length`."""
        return float((a * self.weights) @ (b * self.weights))

    def normal(self, d: Array) -> Array:
        """Return a border that has a positive product with the directions near d."""
        border = d * self.weights**2
        if len(border) > FULL_BORDER:
            border[np.argsort(-np.abs(d / self.unit))[BORDER_ENTRIES:]] = 0.0
        return np.asarray(border)

    # The cell's equations and margins.

    def residual(self) -> Array:
        """Return H(y)."""
        x = self.y[:-1]
        return np.choose(self.cell + 1, [x - self.lower, self.f, x - self.upper])

    def margins(self, ends: Array) -> Array:
        """Return the margins, in units. Those that the cell does not have are infinite."""
        x, p = self.y[:-1], self.y[-1]
        of_ends = p - ends[0], ends[1] - p
        margins = self._as_margins(x - self.lower, self.upper - x, self.f, of_ends)
        return np.where(self._has_margin, margins, np.inf)

    def margin_rates(self, d: Array) -> Array:
        """Return the derivative of each margin along the direction d."""
        dx, dp = d[:-1], d[-1]
        df, d_lower, d_upper = self.slopes * dp
        df = df + self.J.times(dx[None])[0]
        rates = self._as_margins(dx - d_lower, d_upper - dx, df, (dp, -dp))
        return np.where(self._has_margin, rates, 0.0)

    def leaving(self, ends: Array, distance: float) -> Array:
        """Return a mask of the margins that the tangent takes below 0 within this distance.

        A margin that is merely small does not count, since it may fade without ever reaching 0.
        """
        rates = self.margin_rates(self.tangent)
        return (rates < -ON_FACE) & (self.margins(ends) <= -distance * rates)

    def margin_gradient(self, margin: int) -> Array:
        """Return the gradient in y of the margin with this number."""
        n = self.n
        if margin >= 2 * n:
            return axis_of_p(n) * (1 if margin == 2 * n else -1) / self.unit[-1]
        side, i = divmod(margin, n)
        sign, variable = 1 - 2 * side, np.eye(1, n, i)
        if self.cell[i] == FREE:
            return np.append(variable, -self.slopes[1 + side, i]) * sign / self.unit[i]
        row = np.append(self.J.transposed_times(variable), self.slopes[0, i])
        return np.asarray(row * sign / self.row_sizes[i])

    @cached_property
    def _has_margin(self) -> Array:
        can_move = (self.lower < self.upper) | (self.slopes[1] != self.slopes[2])
        below = can_move & (self.cell != UPPER) & (self.lower > -np.inf)
        above = can_move & (self.cell != LOWER) & (self.upper < np.inf)
        return np.concatenate([below, above, [True, True]])

    def _as_margins(self, below: Array, above: Array, f: Array, of_ends: Any) -> Array:
        """Take the gaps of the free variables and the F of the others, and put them in units."""
        free, unit = self.cell == FREE, self.unit[:-1]
        lower_side = np.where(free, below / unit, f / self.row_sizes)
        upper_side = np.where(free, above / unit, -f / self.row_sizes)
        return np.concatenate([lower_side, upper_side, np.divide(of_ends, self.unit[-1])])

    # The bordered matrix.

    def directed(self, factors: "BorderedFactors") -> "CurvePoint | None":
        """Return the point with the tangent whose product with the factors' border is positive."""
        tangent = factors.solve(axis_of_p(self.n))
        if not np.isfinite(tangent).all():
            return None
        tangent = tangent / self.length(tangent)
        return replace(self, tangent=tangent, orientation=factors.sign, factors=factors)

    def along(self, border: Array) -> "CurvePoint | None":
        """Likewise for a border that has not been factorised yet."""
        return self.directed(BorderedFactors(self, border))

    def response(self, row_sizes: Array) -> Array:
        """Return how far the curve moves sideways if the free rows change by about these sizes."""
        change = np.where(self.cell == FREE, row_sizes * (0.5 + scatter(self.n)), 0.0)
        d = self.factors.solve(np.append(change, 0))
        return np.asarray(d - self.dot(d, self.tangent) * self.tangent)

    def move(self, step: Array) -> None:
        """Take a step so short that F and the bounds may follow their tangents."""
        self.y = self.y + step
        self.f = self.f + self.J.times(step[None, :-1])[0] + self.slopes[0] * step[-1]
        self.lower = self.lower + self.slopes[1] * step[-1]
        self.upper = self.upper + self.slopes[2] * step[-1]


def axis_of_p(n: int) -> Array:
    """Return the vector (0, ..., 0, 1) of length n + 1."""
    return np.asarray(np.eye(1, n + 1, n)[0])


class Curves:
    """The curves of one model over one range of p: it evaluates points, and corrects guesses.

    The `seeds`, which are solutions y, set the limits of the units. `extent` is the greatest size
    of each variable among them, and the width of the range. `least_unit` is the size of the model's
    start, and the least change in p that matters at any seed, unless the extent is less.
    """

    def __init__(self, parameter: FreeParameters, ends: Array, seeds: Array) -> None:
        self.parameter, self.ends = parameter, ends
        scale, sizes = parameter.base.scale, np.abs(seeds[:, :-1]).max(axis=0, initial=0)
        width = max(ends[1] - ends[0], NARROWEST * np.abs(ends).max())
        self.extent = np.append(np.where(sizes > NEGLIGIBLE * scale, sizes, scale), width)
        self.least_unit = np.clip(np.append(scale, width), FINEST_UNIT * self.extent, self.extent)
        self.least_unit[-1] = self.least_change_in_p(seeds)

    def least_change_in_p(self, seeds: Iterable[Array]) -> float:
        """Return a unit of p in which no row, at any seed, changes much more than it does in x."""
        change, finest = self.least_unit[-1], FINEST_UNIT * self.extent[-1]
        for y in seeds:
            point = self.point(y, np.full(len(y) - 1, FREE))
            while point is not None and change > finest and self._outweighs_x(point, change):
                change /= UNIT_PER_SIZE
        return float(change)

    def _outweighs_x(self, point: CurvePoint, change: float) -> bool:
        """Whether this change in p moves some row far more than the variables' units do.

        The change is made, since the slope in p may happen to vanish at the point.
        """
        through_x = point.J.row_sizes(point.unit[None, :-1])[0]
        for side in (-1, 1):
            moved = self.point(point.y + side * change * axis_of_p(point.n), point.cell)
            through_p = 0.0 if moved is None else np.abs(moved.f - point.f)
            if ((through_p > OUTWEIGHS * through_x) & (through_x > 0)).any():
                return True
        return False

    def unit(self, y: Array) -> Array:
        """Return what a change in each entry of y is measured against."""
        size = np.abs(y)
        greatest = np.maximum(size, self.extent)
        greatest[-1] = self.extent[-1]
        return np.minimum(np.maximum(UNIT_PER_SIZE * size, self.least_unit), greatest)

    def point(self, y: Array, cell: Array) -> CurvePoint | None:
        """Evaluate the model at y, or return None where it is undefined.

        The model is never called outside its bounds or the range. There it follows its tangent.
        """
        p = y[-1:].clip(*self.ends)
        try:
            batch = BatchProblem(self.parameter.evaluator(p), ONE_RUN)
        except (InputError, ValueError, ArithmeticError):
            return None
        box = batch.bounds
        x = box.clip(y[None, :-1])
        f = batch.probe(ONE_RUN, x)
        if not all_true(np.isfinite(f)):
            return None
        ((_, J),) = batch.probe_jacobians(ONE_RUN, x, f)
        slopes = self.parameter.slopes(x[0], p)[:, :, 0]
        if not all_true(np.isfinite(slopes)):
            slopes = np.nan_to_num(slopes)
        at_p = np.array([(f + J.times(y[:-1] - x))[0], box.lower, box.upper])
        f, lower, upper = at_p + slopes * (y[-1] - p)
        return CurvePoint(y, cell, f, lower, upper, J, slopes, self.unit(y))

    def corrected(
        self, y: Array, cell: Array, equation: Callable[[CurvePoint], tuple[float, Array]]
    ) -> CurvePoint | None:
        """Solve H = 0 and one more equation by Newton's method, from the guess y.

        `equation` returns its value and gradient. The result has a tangent. None means failure.
        """
        last_size = np.inf
        for _ in range(NEWTON_STEPS):
            point = self.point(y, cell)
            if point is None:
                return None
            value, border = equation(point)
            factors = BorderedFactors(point, border)
            step = factors.solve(-np.append(point.residual(), value))
            size = np.abs(step / point.unit).max()
            if size <= CONVERGED or 0.5 * last_size < size <= STALLED:
                point.move(step)
                return point.directed(factors)
            if not size < min(2 * last_size, DIVERGED):
                return None
            y, last_size = y + step, size
        return None

    def on_plane(self, y: Array, near: CurvePoint, d: Array) -> CurvePoint | None:
        """Return where the curve of `near` meets the plane through y that is normal to d."""
        normal = near.normal(d)
        return self.corrected(y, near.cell, lambda point: (normal @ (point.y - y), normal))

    def on_face(self, y: Array, cell: Array, margin: int) -> CurvePoint | None:
        """Return the point near y where this margin is 0, with the tangent that leaves the cell."""

        def equation(point: CurvePoint) -> tuple[float, Array]:
            return -point.margins(self.ends)[margin], -point.margin_gradient(margin)

        return self.corrected(y, cell, equation)

    def bisect(
        self,
        a: CurvePoint,
        b: CurvePoint,
        key: Callable[[CurvePoint], Any],
        bisections: int = BISECTIONS,
    ) -> CurvePoint:
        """Return the point of the curve between a and b at which `key` changes its value."""
        chord, key_of_a = b.y - a.y, key(a)
        for _ in range(bisections):
            guess = (a.y + b.y) / 2
            middle = self.on_plane(guess, a, chord)
            if middle is None or a.length(middle.y - guess) > a.length(b.y - a.y):
                break  # it was not found, or lies on another branch
            if key(middle) == key_of_a:
                a = middle
            else:
                b = middle
        return replace(a, y=(a.y + b.y) / 2)


class BorderedFactors:
    """The LU factors of the Jacobian of H at a point, with `border` as its last row.

    `sign` is that of the determinant. If the matrix is singular, it is 0 and `solve` gives NaN.
    """

    def __init__(self, point: CurvePoint, border: Array) -> None:
        # A sparse Jacobian with a dense part of low rank comes with extra rows and columns.
        J, n, free = point.J.extended(0), point.n, point.cell == FREE
        self._n, self._size = n, J.shape[0] + 1
        sizes = self._spread(point.unit, 1.0)
        sizes[:n][free], sizes[-1] = point.row_sizes[free], np.abs(border * point.unit).max()
        self._row_scale, self._column_scale = 1 / sizes, self._spread(point.unit, 1.0)

        of_f, of_lower, of_upper = point.slopes
        in_p, from_J = np.zeros(J.shape[0]), filled(J.shape[0], 1.0)
        in_p[:n] = (point.cell + 1).choose([-of_lower, of_f, -of_upper])
        from_J[:n] = free  # the other rows are those of the identity
        self.sign = 0.0
        self._solve: Callable[[Array], Array] | None = None
        factorise = self._factorise_dense if isinstance(J, np.ndarray) else self._factorise_sparse
        factorise(J, from_J, in_p, self._spread(border, 0.0))

    def solve(self, b: Array) -> Array:
        if self._solve is None:
            return np.full_like(b, np.nan)
        solution = self._solve(self._spread(b, 0.0) * self._row_scale) * self._column_scale
        solution[self._n] = solution[-1]
        return np.asarray(solution[: self._n + 1])

    def _spread(self, values: Array, elsewhere: float) -> Array:
        """Extend a vector like y to the extra rows or columns, which come before that of p."""
        whole = filled(self._size, elsewhere)
        whole[: self._n], whole[-1] = values[:-1], values[-1]
        return whole

    def _factorise_dense(self, J: Array, from_J: Array, in_p: Array, border: Array) -> None:
        from scipy.linalg.lapack import dgetrf, dgetrs  # SciPy is slow to import

        matrix = np.empty((self._size, self._size))
        matrix[:-1, :-1] = from_J[:, None] * J + np.diag(1 - from_J)
        matrix[:-1, -1], matrix[-1] = in_p, border
        lu, pivots, failed = dgetrf(self._row_scale[:, None] * matrix * self._column_scale)
        if not failed:
            swaps = np.count_nonzero(pivots != np.arange(len(pivots)))
            self.sign = float(np.sign(lu.diagonal()).prod() * (-1) ** swaps)
            self._solve = lambda b: dgetrs(lu, pivots, b)[0]

    def _factorise_sparse(self, J: Any, from_J: Array, in_p: Array, border: Array) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        from problems.matching import matched_rows

        diagonal = sparse.diags_array
        in_x = diagonal(from_J) @ J + diagonal(1 - from_J)
        matrix = sparse.vstack([sparse.hstack([in_x, in_p[:, None]]), border[None]])
        matrix = (diagonal(self._row_scale) @ matrix @ diagonal(self._column_scale)).tocsc()
        if not np.isfinite(matrix.data).all() or (matched_rows(matrix.tocsr()) < 0).any():
            return  # SuperLU can crash on a matrix that is singular by its pattern
        with suppress(RuntimeError):
            lu = splu(matrix)
            self.sign, self._solve = determinant_sign(lu), lu.solve


def determinant_sign(lu: Any) -> float:
    """Return the sign of a determinant from SuperLU's factors, whose L has a unit diagonal."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    n = lu.shape[0]
    permutation = sparse.csr_array((np.ones(n), (lu.perm_r, lu.perm_c)), lu.shape)
    cycles = connected_components(permutation, directed=False, return_labels=False)
    return float(np.prod(np.sign(lu.U.diagonal())) * (-1) ** (n - cycles))
