"""The backward error of a point: by what share of their terms its rows are off.

The terms of row i have the size t_i = sum_j |J_ij| |x_j|, and its backward error is its violation
over t_i (W. Oettli and W. Prager, "Compatibility of approximate solution of linear equations with
given error bounds for coefficients and right-hand sides"). No change of units alters it.

An ill-conditioned problem can be far from its solution with a small backward error, so we also
take the Newton correction, with each variable in its own unit: |x_j|, or if that is more, the
change that moves some binding row by the size of its terms.
"""

from dataclasses import dataclass

import numpy as np

from problems.arrays import (
    Array,
    all_true,
    any_per_run,
    any_true,
    dot,
    max_abs_per_run,
    max_per_run,
)
from problems.bounds import Box
from problems.sampling import scatter
from solvers.batch import Batch
from solvers.batch_problem import BatchProblem
from solvers.linalg.matrix import Matrix
from solvers.verdict.tolerances import Tolerances

DAMPING = 1e-14  # of the least-squares correction, as little as its normal equations bear
NUDGE = 1e-4  # of each variable's unit: a step over which F should follow its slopes
# Where x or the terms round by this many times the tolerance, a small residual may be mere luck. It
# then counts only if the Jacobian is regular, so that the rounding could not have moved the point.
HIDDEN = 100
# Data holds residues of rounding, such as 0.1 + 0.2 - 0.3. A linear row with no terms, or only
# FAINT ones beside other rows, holds if it is off by no more than these shares of its reach.
FAINT, RESIDUE = 1e-12, (1e-12, 1e-15)
TINY = 1e-307


@dataclass
class Error(Batch):
    """The linear picture of a point. Each field is (B, n)."""

    f: Array
    violation: Array  # of each row, with no credit for being near a bound
    terms: Array
    binding: Array  # rows that must hold with equality, or nearly do
    unit: Array
    loose: Array  # variables off their bounds, whose size the binding rows leave open
    correction: Array
    excess: Array  # as a multiple of what is allowed
    nudge: Array  # a small step into the bounds
    response: Array  # what J says that F does over it
    span: Array  # and would do, were there no cancelling


def backward_error(
    model: BatchProblem, runs: Array, x: Array, f: Array, side: Array, tolerances: Tolerances
) -> Error:
    """At x, where F is f. `side` is as `sides` gives it."""
    parts = [
        _block(model, runs[part], x[part], f[part], side[part], jacobian, tolerances)
        for part, jacobian in model.jacobians(runs, x, f, borrow=False)
    ]
    return Error.join(parts)


def sides(box: Box, x: Array) -> Array:
    """The sign that each row of F may have: 1 on a lower bound, -1 on an upper one, or else 0."""
    pins = box.complementary
    side = np.zeros_like(x) if pins.floor is None else 1.0 * (x == pins.floor)
    if pins.ceiling is not None:
        side -= x == pins.ceiling
    if len(box.fixed):
        side[:, box.fixed] = np.nan
    return side


def violations(f: Array, side: Array) -> Array:
    return np.abs(f) * (f * side <= 0)


def _block(
    model: BatchProblem,
    runs: Array,
    x: Array,
    f: Array,
    side: Array,
    jacobian: Matrix,
    tolerances: Tolerances,
) -> Error:
    box, sizes, size = model.box(runs), jacobian.absolute(), np.abs(x)
    inside, violation, terms = side == 0, violations(f, side), sizes.times(size)
    given = f
    allowed = tolerances.backward * terms + TINY
    if any_true(violation > allowed) and any_true(
        bare := terms <= FAINT * max_per_run(terms)[:, None]
    ):
        share = _share_of_reach(model, runs, x, f, jacobian, terms * ~bare)
        residue = bare & (violation > allowed) & (share <= np.where(terms == 0, *RESIDUE))
        f, violation = np.where(residue, 0.0, f), np.where(residue, 0.0, violation)
    binding = f * side <= allowed
    influence = sizes.scaled((binding & (terms > 1e-300)) / (terms + TINY)).column_sizes()
    unit = np.maximum(size, (influence > 1e-300) / (influence + TINY))
    unit += unit == 0
    span, excess = sizes.times(unit * box.moving if len(box.fixed) else unit), violation / allowed

    correction, rounding = np.zeros_like(x), model.rounding * terms
    coarse = np.maximum(binding * terms, inside * size)
    rounds = model.evaluator.precision - HIDDEN * tolerances.rtol
    hidden = max_per_run(coarse) * rounds > HIDDEN * tolerances.tol
    if any_true(off := hidden | (any_per_run(violation > rounding))):
        free = inside | (violation > rounding)
        weights = (free & (span > 1e-300)) / (span + TINY)
        matrix = jacobian.scaled(weights, unit * free).add_diagonal(1.0 - free)
        wanted, limit = -f * weights, np.sqrt(tolerances.backward)
        z = matrix.solve(
            wanted + np.outer(hidden, model.rounding * scatter(x.shape[1]))
            if any_true(hidden)
            else wanted
        )
        singular = ~(max_abs_per_run(z) <= np.where(max_per_run(excess) <= 1, limit, 1e3))
        if any_true(singular := singular & off & ~hidden):
            constants = weights * (f - jacobian.times(x))
            least, leftover = _least_squares(matrix, wanted, constants, model.rounding)
            z[singular] = least[singular]
            excess[singular] = np.maximum(excess, leftover / tolerances.backward)[singular]
        if not all_true(off):
            z[~off] = 0.0
        correction, excess = z * unit, np.maximum(excess, np.fmin(np.abs(z) / limit, np.inf))

    loose = inside & ((influence * size < 1e-6) | (np.abs(correction) > 1e-3 * size))
    nudge = unit * (NUDGE / 2 * (1 + scatter(x.shape[1])))
    if box.ceiling is not None:
        nudge = np.where(box.upper - x > nudge, nudge, -np.minimum(nudge, x - box.lower))
    response = jacobian.times(nudge)
    return Error(
        runs,
        given,
        violation,
        terms,
        binding,
        unit,
        loose,
        correction,
        excess,
        nudge,
        response,
        NUDGE * span,
    )


def _share_of_reach(
    model: BatchProblem, runs: Array, x: Array, f: Array, jacobian: Matrix, terms: Array
) -> Array:
    """Each linear row's value, over its terms at the sizes that other rows give its variables."""
    box, sizes = model.box(runs), jacobian.absolute()
    influence = sizes.scaled(np.where(terms > 0, 1 / (terms + np.abs(f)), 0.0)).column_sizes()
    reach = np.where(influence > 1e-300, 1 / influence, 0.0)
    y, span = box.clip(np.where(x < box.upper, x + reach, x - reach)), sizes.times(reach)
    bend = model.probe(runs, y) - f - jacobian.times(y - x)
    return np.where(np.abs(bend) <= 1e-6 * sizes.times(np.abs(y - x)), np.abs(f) / span, np.inf)


def _least_squares(
    matrix: Matrix, wanted: Array, constants: Array, rounding: float
) -> tuple[Array, Array]:
    """The shortest correction, and by what share the rows that it cannot mend disagree.

    That share is of their constants alone. Their other terms can be made as large as one likes, by
    running out along a direction in which they cancel.
    """
    z = matrix.damped_solve(wanted, np.full_like(wanted, DAMPING))
    left = np.abs(wanted - matrix.times(z))
    share = dot(left, left) / (dot(left, np.abs(constants)) + TINY)
    return z, np.where(left > rounding, share[:, None], 0.0)
