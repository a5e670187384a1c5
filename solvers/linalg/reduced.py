"""Newton's step on an active set.

Guess which variables are *held* on a bound. The others are *free*, and their rows of F must be 0.
What remains of the complementarity problem is a square system, whose Newton step d solves

    J[free, free] d[free] = -F[free],    d[held] = 0.

Each run of a batch has its own active set. So we do not cut that block out of J, but keep the shape
(n, n) and give the held variables the rows and columns of the identity:

    A = diag(weights) J diag(unit) + diag(held),    weights = unit = 0 where held.

`weights` and `unit` also scale the rows and the variables. With those that `equilibrated` chooses,
A does not depend on the units of the model, and so its condition number means something.
"""

from collections.abc import Callable

import numpy as np

from problems.arrays import Array, max_abs_per_run, max_per_run
from problems.bounds import Box
from problems.sampling import scatter
from solvers.linalg.matrix import Matrix

NEGLIGIBLE = 1e-300  # a smaller size counts as 0, since dividing by it could overflow
TINY = 1e-307  # added to a divisor, so that 0 / 0 gives 0
MAX_CONDITION = 1e9  # above this, even in the best units, the rows do not determine x
MISS = 1e-6  # of the right-hand side: a solve that misses by more has met a singular matrix
UNIT_PASSES = 3  # of `natural_units`; each reaches variables that are one row further away


class ReducedSystem:
    """The matrix A of each run, for a dense, sparse or bordered Jacobian.

    All arrays are (runs, n). Steps are measured in `unit`, so x moves by `step * unit`. A run whose
    matrix is singular gets a step that is not finite, and does not disturb the others.
    """

    def __init__(
        self,
        jacobian: Matrix,
        free: Array,
        *,
        unit: Array | None = None,
        sizes: Array | None = None,
        shift: Array | float | None = None,
        move_held: bool = False,
        keep_factors: bool = False,
    ) -> None:
        """`free` is a boolean mask. Rows are divided by `sizes`; `shift` is added to A's diagonal.

        With `move_held`, the held variables may still be away from their bounds. The step then
        takes them there, and the free rows allow for that move. This is Newton's method on the
        natural residual, which takes the place of F in `step`. It needs no `unit` or `sizes`.

        `keep_factors` pays if there are several right-hand sides. It may import SciPy.
        """
        self.free, self.sizes = free, sizes
        if sizes is None:
            self.weights = 1.0 * free
        else:
            self.weights = (free & (sizes > NEGLIGIBLE)) / (sizes + TINY)
        if unit is not None:
            self.unit = unit * free
        else:
            self.unit = self.weights if sizes is None else 1.0 * free
        diagonal = 1.0 - free if shift is None else 1.0 - free + shift
        scaled = jacobian.scaled(self.weights, None if move_held else self.unit)
        self.matrix = scaled.add_diagonal(diagonal)
        self._move_held = move_held
        self._solve: Callable[[Array], Array] | None = None if keep_factors else self.matrix.solve

    @classmethod
    def equilibrated(
        cls, jacobian: Matrix, x: Array, free: Array, unit: Array, shift: Array | None = None
    ) -> "ReducedSystem":
        """Return the system at x in `unit`, with each row divided by its largest term."""
        sizes = jacobian.row_sizes(np.maximum(np.abs(x), unit * free))
        return cls(jacobian, free, unit=unit, sizes=sizes, shift=shift, keep_factors=True)

    def solve(self, b: Array) -> Array:
        """Return the z with A z = b."""
        if self._solve is None:
            self._solve = self.matrix.factorised()
        return self._solve(b)

    def right_side(self, f: Array) -> Array:
        """Return the b for which A z = b cancels f in the free rows."""
        return -f if self._move_held else -f * self.weights

    def step(self, f: Array) -> Array:
        """Return Newton's step from a point where F is f."""
        return self.solve(self.right_side(f))

    def damped_step(self, f: Array, damping: Array) -> Array:
        """Return the Levenberg-Marquardt step, which exists even where A is singular."""
        return self.matrix.damped_solve(self.right_side(f), damping)

    def response(self, changes: Array | float = 1.0) -> Array:
        """Estimate |inverse(A)| changes: how far each variable moves if the rows change so much.

        The estimate is the larger response to two fixed, irregular right-hand sides. Their entries
        have both signs, but a positive mean, so that neither smooth nor rough modes are missed.
        """
        probes = 2 * scatter(2 * self.free.shape[1]).reshape(2, -1) - 0.8
        first, second = (np.abs(self.solve(self.free * changes * probe)) for probe in probes)
        return np.maximum(first, second)

    def amplification(self, changes: Array | float = 1.0) -> Array:
        """Return the `response`, but at least 1; and just 1 where the rows do not determine x."""
        once = self.response(changes)
        twice = self.response(self.matrix.row_sizes(once))
        # The second response exceeds the first by about the condition number in the best units.
        determined = max_per_run(twice * reciprocal(once)) < MAX_CONDITION
        return np.where(determined[:, None], np.fmax(once, 1), 1)

    def is_singular(self) -> Array:
        """Return a mask of the runs in which A z = b fails for an irregular b."""
        b = self.free * scatter(self.free.shape[1])
        return ~(max_abs_per_run(self.matrix.times(self.solve(b)) - b) < MISS)

    def condition(self) -> Array:
        """Estimate the condition number of an equilibrated A: (runs,), and infinite if singular."""
        return np.fmin(max_per_run(self.response()), np.inf)


def held(box: Box, x: Array, f: Array, margin: Array | float = 0.0) -> Array:
    """Return a mask of the variables that are fixed, or that F presses against a bound.

    F must press by at least `margin`. Bounds never hold the variable of an equation.
    """
    bounds = box.complementary
    on_lower = (x <= bounds.lower) & (f >= margin)
    on_upper = (x >= bounds.upper) & (f <= -margin)
    return on_lower | on_upper | ~box.moving


def natural_units(jacobian: Matrix, x: Array, free: Array) -> Array:
    """Return a unit for each variable, (runs, n), that scales with the units of the model.

    A row's size is that of its largest term, max_j |J_ij| |x_j|. A variable's unit is the least
    change in it that moves some free row by that row's size, and is never below |x_j|. A row whose
    terms all vanish gets its size in a later pass, from the units that other rows have given. A
    variable at 0 that no pass reaches gets the unit 0.
    """
    unit = np.abs(x)
    for done in range(UNIT_PASSES):
        weights = free * reciprocal(jacobian.row_sizes(unit))
        found = np.maximum(unit, reciprocal(jacobian.scaled(weights).column_sizes()))
        unit = np.where(unit > 0, unit, found) if done else found
        if unit.all():
            break
    return unit


def reciprocal(sizes: Array) -> Array:
    """Return 1 / sizes, with 0 for a size that is too small to divide by."""
    return np.divide(1.0, sizes, out=np.zeros_like(sizes), where=sizes > NEGLIGIBLE)
