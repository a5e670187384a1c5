"""Proof that a problem has no solution.

Every solution has F_i >= 0 where x_i has no upper bound, and F_i <= 0 where it has no lower one.
Take the rows that are linear, M x + q. By Farkas's lemma, no x within the bounds meets these
conditions exactly when some weights y, of the same signs, make y'(M x + q) negative all over the
box. HiGHS looks for the smallest such y, which names few rows. We trust only our own check of it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from problems.arrays import Array, finite_per_run
from problems.bounds import Box
from problems.calls import SPARSE_FROM
from problems.problem import Problem
from problems.sampling import scatter
from solvers.batch_problem import BatchProblem
from solvers.verdict.backward_error import FLOAT, ROUNDOFF, UNDERFLOW, Tolerances
from solvers.verdict.diagnosis import EXPLANATIONS, Cause, describe_refusal, describe_row
from solvers.verdict.roundoff import MARGIN
from solvers.verdict.special_cases import RESIDUE

# We linearise F at this relative distance from the model's start, which may be a special point.
START_DISTANCE = 0.1
# A linear row is straight out to each of these multiples of the variables' units.
LINEARITY_PROBES = (1e-3, 0.1, 1, 3, 10, 100, 1e3, 1e5, 1e7, 1e10, 1e13, 1e16)
# A proof is also tried along this many single variables, at two calls of F for each such multiple.
MAX_AXES = 20
# HiGHS has fixed tolerances, so we equilibrate the matrix. Each pass halves its spread in decades.
SCALING_PASSES = 4
# Limits on the work. A total that feeds every row fills the matrix, so its variables are limited.
MAX_DENSE_VARIABLES = 3000
MAX_SECONDS = 5.0
# A message names this many rows, and as many bounds.
MAX_NAMED = 8

Bound = tuple[int, str, float]  # a variable, "<=" or ">=", and a value


@dataclass(frozen=True)
class Conflict:
    """Rows and bounds that cannot all hold."""

    rows: tuple[int, ...]  # of F, the one with the largest weight first
    bounds: tuple[Bound, ...]
    constant: bool  # whether the rows depend on no variable


def conflict(
    model: BatchProblem, run: int, tolerances: Tolerances, seconds: float
) -> Conflict | None:
    """Return a proof that this run's problem has no solution, or None if none is found in time.

    The proof depends only on the problem, and not on the run's start or iterates.
    """
    runs = np.array([run])
    box = model.box(runs)
    x = box.clip(model.near_start(START_DISTANCE)[None])
    f = model.probe(runs, x)
    if not finite_per_run(f)[0]:
        return None
    has_known_sign = ~(box.complementary.has_lower & box.complementary.has_upper)
    usable = has_known_sign & _looks_linear(model, runs, x, f)
    if not usable.any():
        return None
    _, jacobian = next(model.probe_jacobians(runs, x, f))
    if model.n < SPARSE_FROM and _are_met_nearby(jacobian.plain(0), x[0], f[0], usable, box):
        return None
    from scipy.sparse import csr_array  # SciPy is slow to import

    def search(slopes: Any, rows: Array) -> Conflict | None:
        M = csr_array(slopes)
        q = f[0] - M @ x[0]
        y = _farkas_weights(M, q, rows, box, min(seconds, MAX_SECONDS))
        return None if y is None else _checked(M, q, y, box, x[0], tolerances)

    # A first search, with the model's own slopes, only shows whether a proof is worth its cost.
    if MAX_DENSE_VARIABLES < model.n < jacobian.extended(0).shape[0]:
        return None
    if search(jacobian.plain(0), usable) is None:
        return None
    proved = model.linear_rows(run, x)
    if proved is None:
        return None
    is_linear, exact_slopes = proved
    usable &= is_linear & _looks_linear(model, runs, x, f, confirm=True)
    found = search(exact_slopes, usable)
    if found is None or not _holds_along_axes(model, runs, x, f, csr_array(exact_slopes), found):
        return None
    return found


def _are_met_nearby(M: Array, x: Array, f: Array, usable: Array, box: Box) -> bool:
    """Whether one least-squares step from x meets the `usable` rows, whose dense slopes are M.

    Then they are in no conflict. That is usual for a few budgets or totals, and it spares the
    import of HiGHS, which takes longer than most solves.
    """
    has_lower, has_upper = box.complementary.has_lower, box.complementary.has_upper

    def shortfall(values: Array) -> Array:
        return np.maximum(-values * ~has_upper, values * ~has_lower)

    rows = usable & (shortfall(f) > 0)
    step = box.clip(x + np.linalg.lstsq(M[rows], -f[rows])[0]).ravel() - x
    rounding = FLOAT.eps * (np.abs(M) @ np.abs(step))
    allowed = ROUNDOFF * (np.abs(f) + np.abs(M) @ np.abs(x))
    return bool((shortfall(f + M @ step) + rounding <= allowed)[usable].all())


def _holds_along_axes(
    model: BatchProblem, runs: Array, x: Array, f: Array, M: Any, found: Conflict
) -> bool:
    """Whether the user's own F follows the slopes M in the proof's rows, as one variable moves far.

    `_looks_linear` moves all variables at once, and so misses a term that needs one to outgrow the
    others. The variables of the proof come first, and then those that are paired with its rows.
    """
    box, rows = model.box(runs), list(found.rows)
    M = M[rows]
    candidates = [*M.nonzero()[1].tolist(), *rows, *range(min(model.n, MAX_AXES))]
    distances = np.outer([1, -1], LINEARITY_PROBES).ravel()
    for j in list(dict.fromkeys(candidates))[:MAX_AXES]:
        far = box.clip(x + np.outer(distances, np.eye(1, model.n, j)) * box.unit(x))
        own = model.probe_own(runs.repeat(len(far)), far, {})[:, rows]
        terms = np.abs(f[:, rows]) + np.abs(far) @ abs(M).T
        error = np.abs(own - f[:, rows] - (far - x) @ M.T)
        if (error > np.sqrt(FLOAT.eps) * terms + UNDERFLOW).any():
            return False
    return True


def _looks_linear(
    model: BatchProblem, runs: Array, x: Array, f: Array, confirm: bool = False
) -> Array:
    """Return an (n,) mask of the rows that are straight from x to points all over the box.

    A row may be undefined far away, but not within the variables' own size. With `confirm`, the
    user's own F must also agree with its trace at those points, since a trace is only a guess.
    """
    box, n = model.box(runs), model.n
    distances = np.repeat(LINEARITY_PROBES, 2)
    signs = np.sign(scatter(len(distances) * n).reshape(-1, n) - 1 / 2)
    signs[::4], signs[1::4] = 1.0, -1.0  # half of the directions move all variables the same way
    is_linear = np.ones(n, dtype=bool)
    for distance, sign in zip(distances, signs, strict=True):
        far = box.clip(x + distance * box.unit(x) * sign * (1 + scatter(n)))
        end, middle = model.probe(runs.repeat(2), np.vstack([far, (x + far) / 2]))
        allowed = np.sqrt(FLOAT.eps) * (np.abs(f[0]) + np.abs(end)) + UNDERFLOW
        is_linear &= ~(np.abs(middle - (f[0] + end) / 2) > allowed)
        is_linear &= np.isfinite(end) | (distance > 1)
        if confirm:
            own = model.probe_own(runs, far, {})[0]
            is_linear &= ~(np.abs(own - end) > allowed)
        if not is_linear.any():
            break
    return is_linear


def _farkas_weights(M: Any, q: Array, usable: Array, box: Box, seconds: float) -> Array | None:
    """Return weights y on the `usable` rows that seem to prove a conflict, or None.

    The unknowns of the linear program are all at least 0: weights on the rows that must be >= 0,
    on those that must be <= 0, and on the upper and lower bounds. The weighted slopes must cancel,
    and the weighted values must add up to less than 0.
    """
    from scipy import optimize, sparse

    n, lower, upper = len(q), box.lower.ravel(), box.upper.ravel()
    row_scales, units = np.ones(n), np.ones(n)
    for _ in range(SCALING_PASSES):
        sizes = abs(sparse.diags_array(row_scales * usable) @ M @ sparse.diags_array(units))
        for factors, axis in ((row_scales, 1), (units, 0)):
            largest = sizes.max(axis=axis).toarray()
            factors /= np.sqrt(np.where(largest > 0, largest, 1.0))
    gradients = (sparse.diags_array(row_scales) @ M @ sparse.diags_array(units)).T.tocsc()
    origin = np.clip(0.0, lower, upper)
    at_origin = row_scales * (q + M @ origin)

    positive = np.flatnonzero(usable & ~box.complementary.has_upper)
    negative = np.flatnonzero(usable & ~box.complementary.has_lower)
    capped, floored = np.flatnonzero(box.has_upper), np.flatnonzero(box.has_lower)
    eye = sparse.eye_array(n, format="csc")
    slopes = [gradients[:, positive], -gradients[:, negative], -eye[:, capped], eye[:, floored]]
    room_above, room_below = (upper - origin) / units, (origin - lower) / units
    values = np.concatenate(
        [at_origin[positive], -at_origin[negative], room_above[capped], room_below[floored]]
    )
    if not (values < 0).any():
        return None
    row_count = len(positive) + len(negative)
    found = optimize.linprog(
        np.arange(len(values)) < row_count,
        A_eq=sparse.vstack([sparse.hstack(slopes), values[None] / -values.min()]),
        b_eq=np.append(np.zeros(n), -1.0),
        options={"time_limit": seconds},
    )
    if found.status != 0:
        return None
    y, weights = np.zeros(n), np.maximum(found.x, 0.0)
    y[positive] += weights[: len(positive)]
    y[negative] -= weights[len(positive) : row_count]
    y[np.abs(y) <= RESIDUE * np.abs(y).max()] = 0.0
    return _refined(gradients, y) * row_scales


def _refined(gradients: Any, y: Array) -> Array:
    """Return y, corrected so that the slopes that nearly cancel do so to round-off.

    HiGHS leaves more than `_checked` allows. The correction is dropped if it changes a sign of y.
    """
    from scipy.sparse.linalg import lsqr

    half_the_digits = np.sqrt(FLOAT.eps)
    slope, terms = np.abs(gradients @ y), abs(gradients) @ np.abs(y)
    cancelling = np.flatnonzero(slope < half_the_digits * terms)
    if (slope <= ROUNDOFF * terms)[cancelling].all():
        return y
    used, better = np.flatnonzero(y), y.copy()
    block = gradients[:, used].tocsr()[cancelling]
    better[used] -= lsqr(block, block @ y[used])[0]
    return better if (better[used] * y[used] > 0).all() else y


def _checked(
    M: Any, q: Array, y: Array, box: Box, x: Array, tolerances: Tolerances
) -> Conflict | None:
    """Return the conflict that y proves, or None if y'(M x + q) can reach 0 within the bounds."""
    slope, terms = M.T @ y, abs(M).T @ np.abs(y)
    needs_bound = np.abs(slope) > ROUNDOFF * terms
    corner = np.where(slope > 0, box.upper, box.lower).ravel()
    best = np.where(needs_bound, corner, box.clip(np.zeros_like(x)).ravel())
    if not np.isfinite(best).all():
        return None
    gap = -(y @ q + slope @ best)
    size = np.abs(y) @ np.abs(q) + terms @ np.abs(best)
    # Rows that miss by so little might pass the verdict, and then the problem counts as solvable.
    forgiven = min(tolerances.tol * np.abs(y).sum(), MARGIN * tolerances.backward * size)
    rounding = RESIDUE * (size + terms @ np.abs(x))  # q was computed from F at x
    if not gap > forgiven + tolerances.rtol * size + rounding:
        return None

    importance = np.abs(y) * abs(M).max(axis=1).toarray()
    order = np.argsort(-importance, kind="stable")
    bounds = [
        (j, "<=" if slope[j] > 0 else ">=", best[j]) for j in np.flatnonzero(needs_bound).tolist()
    ]
    return Conflict(tuple(order[y[order] != 0].tolist()), tuple(bounds), not importance.any())


def describe_conflict(problem: Problem, conflict: Conflict, refused: bool = False) -> str:
    """Name the rows and the bounds in one line. `refused` is as in the run's `Diagnosis`."""
    rows = [describe_row(problem, row) for row in conflict.rows[:MAX_NAMED]]
    verb = "cannot all hold" if len(conflict.rows) > 1 else "cannot hold"
    text = f"there is no solution: {_joined(rows, len(conflict.rows))} {verb}"
    if conflict.bounds:
        bounds = [
            f"{' '.join(problem.names[j].split())} {sign} {value:g}"
            for j, sign, value in conflict.bounds[:MAX_NAMED]
        ]
        text += f" with {_joined(bounds, len(conflict.bounds))}"
    if conflict.constant:
        text += f"; {EXPLANATIONS[Cause.CONSTANT_ROW]}"
    if refused:
        text += describe_refusal("only because the units of these rows are tiny")
    return text


def _joined(names: list[str], count: int) -> str:
    """Return "a, b and c"; or "a, b, c and 5 more" if these are only the first of `count`."""
    if count > len(names):
        names = [*names, f"{count - len(names)} more"]
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]
