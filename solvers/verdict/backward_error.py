"""How far a point is from a solution, in a measure that no change of units can alter.

The terms of row i of F have the size t_i = sum_j |J_ij| |x_j|. The row's *backward error* is its
violation divided by t_i: the relative change of its coefficients that would make it hold exactly
(W. Oettli and W. Prager, "Compatibility of approximate solution of linear equations with given
error bounds for coefficients and right-hand sides").

An ill-conditioned problem can be far from its solution with a small backward error. So we also
take the *Newton correction*, and measure it in each variable's own *unit*. That is |x_j|, or, if it
is larger, the least change of x_j that moves some binding row by the size of its terms.

Both are reported as an *excess*: a multiple of what is allowed, so that 1 is the limit.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import sqrt

import numpy as np

from problems.arrays import (
    ZERO,
    Array,
    all_true,
    any_per_run,
    any_true,
    dot,
    max_per_run,
)
from problems.bounds import Box
from problems.sampling import scatter
from solvers.batch_problem import Batch, BatchProblem
from solvers.linalg.matrix import Matrix
from solvers.linalg.reduced import ReducedSystem

FLOAT = np.finfo(float)
TINY = np.array(FLOAT.tiny)  # added to a divisor, so that 0 / 0 gives 0
# Below this size, the rounding error of a number is itself too small to represent. It counts as 0.
UNDERFLOW = FLOAT.tiny / FLOAT.eps
# The relative error of our own sums and linear solves, which are always in double precision.
ROUNDOFF = 64 * FLOAT.eps

# An answer has six digits. A smaller tol does not ask for more, since noise in F could deny them.
BACKWARD_ERROR = 1e-6
# A larger tol announces a rough F. A row whose terms are a tenth of 1 must then pass at that tol.
BACKWARD_PER_TOL = 10
# But whatever tol is, a row must balance to a few per cent.
MAX_BACKWARD_ERROR = 0.03
# Of each variable's unit: a step that is far above rounding, and too short for F to bend.
NUDGE = 1e-4


@dataclass(frozen=True)
class Tolerances:
    """How far from exact a solution may be."""

    tol: float
    strict: bool = True  # whether the backward error counts, beside the residual
    rtol: float = 0.0

    @property
    def backward(self) -> float:
        """The largest backward error of a solution."""
        if self.tol <= BACKWARD_ERROR:
            return max(self.rtol, BACKWARD_ERROR)
        return max(self.rtol, min(BACKWARD_PER_TOL * self.tol, MAX_BACKWARD_ERROR))


def sides(box: Box, x: Array) -> Array:
    """Return the sign that each row of F may have at x.

    It is 1 on a lower bound, -1 on an upper bound, 0 between them, and NaN for a fixed variable,
    whose row may have any sign.
    """
    bounds = box.complementary
    side = np.zeros(x.shape) if bounds.floor is None else (x == bounds.floor).astype(float)
    if bounds.ceiling is not None:
        side -= x == bounds.ceiling
    if len(box.fixed):
        side[:, box.fixed] = np.nan
    return side


def violations(f: Array, side: Array) -> Array:
    """Return |F| where its sign is not allowed, and else 0. Being near a bound earns no credit."""
    return np.abs(f) * (f * side <= ZERO)


class Linearisation:
    """Some runs' points, with F, its Jacobian and the size of its terms. Arrays are (runs, n)."""

    def __init__(
        self, runs: Array, x: Array, f: Array, side: Array, jacobian: Matrix, tolerances: Tolerances
    ) -> None:
        self.runs, self.x, self.f, self.side = runs, x, f, side
        self.jacobian, self.slope_sizes = jacobian, jacobian.absolute()
        self.size = np.abs(x)
        self.terms = self.slope_sizes.times(self.size)
        self.violation = violations(f, side)
        self.allowed = tolerances.backward * self.terms + TINY
        self.inside, self.binding = side == ZERO, f * side <= self.allowed


@dataclass
class BackwardError(Batch):
    """What the Jacobian says about each run's point. Each field is (runs, n)."""

    x: Array
    f: Array
    violation: Array
    terms: Array
    binding: Array  # a mask of the rows that must hold with equality, or nearly do
    unit: Array
    undetermined: Array  # a mask of the variables off their bounds whose size the rows leave open
    correction: Array  # Newton's
    excess: Array  # of the row's backward error or its variable's correction, whichever is larger
    nudge: Array  # a small step that stays within the bounds
    response: Array  # the change of F over that step, according to the Jacobian
    span: Array  # the size of that change if none of its terms cancelled


def backward_error(
    model: BatchProblem, at: Linearisation, tolerances: Tolerances, excused: Array, coarse: Array
) -> BackwardError:
    """Measure the backward error and the Newton correction.

    The rows in the mask `excused` count as 0. The runs in the mask `coarse` pass only if their
    Jacobian is regular. `special_cases` decides both.
    """
    box = model.box(at.runs)
    f, violation, binding = at.f, at.violation, at.binding
    if any_true(excused):
        f, violation = np.where(excused, 0.0, f), np.where(excused, 0.0, violation)
        binding = f * at.side <= at.allowed
    excess = violation / at.allowed

    # A variable's influence is the most that a change of 1 does to a binding row, over its terms.
    weights = (binding & (at.terms > UNDERFLOW)) / (at.terms + TINY)
    influence = at.slope_sizes.scaled(weights).column_sizes()
    unit = np.maximum(at.size, (influence > UNDERFLOW) / (influence + TINY))
    if not all_true(unit):
        unit += unit == 0
    span = at.slope_sizes.times(unit * box.moving if len(box.fixed) else unit)

    violated = violation > model.rounding * at.terms
    if any_true(violated) or any_true(coarse):
        system = ReducedSystem(at.jacobian, at.inside | violated, unit=unit, sizes=span)
        step, raised = _newton_step(model, at, system, f, excess, coarse, tolerances)
        if (
            len(f) > 1
        ):  # some runs may need no correction, and must not get one for the others' sake
            exact = ~(coarse | any_per_run(violated))
            step[exact], raised[exact] = 0.0, excess[exact]
        correction, excess = step * unit, raised
    else:
        correction = np.zeros(f.shape)

    unseen = influence * at.size < BACKWARD_ERROR
    unsettled = np.abs(correction) > sqrt(BACKWARD_ERROR) * at.size
    nudge = unit * _irregular(NUDGE, model.n)
    if box.ceiling is not None:
        nudge = np.where(box.upper - at.x > nudge, nudge, -np.minimum(nudge, at.x - box.lower))
    return BackwardError(
        at.runs,
        x=at.x,
        f=at.f,
        violation=violation,
        terms=at.terms,
        binding=binding,
        unit=unit,
        undetermined=at.inside & (unseen | unsettled),
        correction=correction,
        excess=excess,
        nudge=nudge,
        response=at.jacobian.times(nudge),
        span=NUDGE * span,
    )


@lru_cache(maxsize=4)
def _irregular(size: float, n: int) -> Array:
    """Return fixed, irregular numbers between half this size and all of it, shape (1, n)."""
    return size / 2 * (1 + scatter(n)[None])


def _newton_step(
    model: BatchProblem,
    at: Linearisation,
    system: ReducedSystem,
    f: Array,
    excess: Array,
    coarse: Array,
    tolerances: Tolerances,
) -> tuple[Array, Array]:
    """Return the correction in the variables' units, and `excess` raised where it is too long.

    At a double root, a backward error of e leaves x off by sqrt(e), so that much is allowed.
    """
    limit = sqrt(tolerances.backward)
    right_side = system.right_side(f)
    if any_true(coarse):  # rounding errors in the rows must not be able to move the point either
        right_side = right_side + np.outer(coarse, model.rounding * scatter(model.n))
    step = system.solve(right_side)
    length = np.abs(step)
    if all_true(length <= min(limit, 1 / limit)):
        return step, np.maximum(excess, length / limit)

    # A step that is too long may only show that the matrix is singular, as on a continuum of
    # solutions. The shortest least-squares step then decides. A point whose backward error is too
    # large anyway keeps all but an absurd step, since that shows where Newton's method is heading.
    longest = np.where(max_per_run(excess) <= 1, limit, 1 / limit)
    singular = ~(max_per_run(length) <= longest) & ~coarse
    if any_true(singular):
        shortest = system.damped_step(f, np.full_like(f, ROUNDOFF))
        left = np.abs(right_side - system.matrix.times(shortest))
        # What that step leaves is weighed against the rows' constants alone. Their other terms can
        # be made as large as one likes, by going out along a direction in which they cancel.
        constants = np.abs(system.weights * (f - at.jacobian.times(at.x)))
        share = dot(left, left) / (dot(left, constants) + TINY)
        inconsistency = np.where(left > model.rounding, share[:, None], 0.0) / tolerances.backward
        step[singular] = shortest[singular]
        excess = np.where(singular[:, None], np.maximum(excess, inconsistency), excess)
    return step, np.maximum(excess, np.fmin(np.abs(step) / limit, np.inf))
