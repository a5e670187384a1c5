"""Proof that there is no solution.

Every solution has F_i >= 0 where x_i has no upper bound, and F_i <= 0 where it has no lower one.
For the linear rows, M x + q, Farkas's lemma says that no x within the bounds meets these exactly
when some weights y, of those signs, make y'(M x + q) negative all over the box. HiGHS looks for the
smallest such y, which names few rows. We trust only our own check of it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from problems.arrays import Array, finite_per_run
from problems.bounds import Box
from problems.errors import InputError
from problems.sampling import nearby, scatter
from solvers.batch_problem import BatchProblem
from solvers.draws import Draws
from solvers.verdict.tolerances import Tolerances

DISTANCES = 10.0 ** np.array([-3, -1, 0, 0.5, 1, 2, 3, 5, 7, 10, 13, 16])  # of the probes, per unit
CANCELLED = 2e-14  # of its terms: a slope of y'F that is only rounding
MOST_FULL = 3000  # variables, where a total that feeds every row fills the matrix
SECONDS = 5.0  # for the search

Bound = tuple[int, str, float]  # a variable, "<=" or ">=", and a value


@dataclass(frozen=True)
class Conflict:
    rows: tuple[int, ...]  # of F, the weightiest first
    bounds: tuple[Bound, ...]  # that take part
    constant: bool  # whether the rows depend on no variable


def conflict(
    model: BatchProblem, row: int, tolerances: Tolerances, seconds: float
) -> Conflict | None:
    """For one run's problem. Nothing of the run is used, or counted."""
    model = BatchProblem(
        model.evaluator, model.run_numbers[[row]], Draws(np.zeros((1, model.shape[1])), 0)
    )
    first, box = np.zeros(1, dtype=int), model.bounds
    x = box.clip(nearby(model.problem, model.problem.starts[0], 0.1)[0][None])
    f, pins = model.probe(first, x), box.complementary
    usable = ~(pins.has_lower & pins.has_upper)
    if not finite_per_run(f)[0] or not (usable := usable & _straight(model, x, f)).any():
        return None
    from scipy.sparse import csr_array  # SciPy and CasADi are slow to import

    from problems.derivatives.linear import linear_rows

    def search(M: Any, rows: Array) -> Conflict | None:
        q = f[0] - M @ x[0]
        y = _weights(M, q, rows, box, min(seconds, SECONDS))
        if y is None or (bounds := _checked(M, q, y, box, x[0], tolerances)) is None:
            return None
        weights = np.abs(y) * abs(M).max(axis=1).toarray()
        order = np.argsort(-weights, kind="stable")
        return Conflict(tuple(order[y[order] != 0].tolist()), bounds, not weights.any())

    # Probes and the model's own slopes only say whether symbols are worth their cost.
    matrix, n = next(model.jacobians(first, x, f))[1], model.problem.n
    if MOST_FULL < n < matrix.extended(0).shape[0]:
        return None
    if search(csr_array(matrix.plain(0)), usable) is None:
        return None
    own = model.evaluator.problem_of
    try:
        problem = model.problem if own is None else own(int(model.run_numbers[0]))
    except InputError:
        return None
    if (proved := linear_rows(problem, x)) is None:
        return None
    return search(csr_array(proved[1]), usable & proved[0])


def _straight(model: BatchProblem, x: Array, f: Array) -> Array:
    """The rows that run straight from x to points all over the box, wherever they are defined."""
    box, n = model.bounds, x.shape[1]
    signs = np.sign(scatter(2 * len(DISTANCES) * n).reshape(-1, n) - 0.5)
    signs[::4], signs[1::4] = 1.0, -1.0
    straight = np.ones(n, dtype=bool)
    for distance, sign in zip(DISTANCES.repeat(2), signs, strict=True):
        step = box.clip(x + distance * box.unit(x) * sign * (1 + scatter(n))) - x
        points = box.clip(x + np.array([[1.0], [0.375], [0.8125]]) * step)
        end, *between = model.probe(np.zeros(3, dtype=int), points)
        size = np.abs(f[0]) + np.abs(end)
        for share, values in zip((0.375, 0.8125), between, strict=True):
            straight &= ~(np.abs(values - f[0] - share * (end - f[0])) > 1e-9 * size + 1e-300)
        straight &= np.isfinite(end) | (distance > 1)
        if not straight.any():
            break
    return straight


def _weights(M: Any, q: Array, usable: Array, box: Box, seconds: float) -> Array | None:
    from scipy import optimize, sparse

    pins, lower, upper = box.complementary, box.lower.ravel(), box.upper.ravel()
    rows, units = np.ones(len(q)), np.ones(len(q))
    for _ in range(4):  # equilibrate, since HiGHS has fixed tolerances
        A = abs(sparse.diags_array(rows * usable) @ M @ sparse.diags_array(units))
        for factors, size in ((rows, A.max(axis=1).toarray()), (units, A.max(axis=0).toarray())):
            factors /= np.sqrt(np.where(size > 0, size, 1.0))
    origin = np.clip(0.0, lower, upper)
    value = rows * (q + M @ origin)
    A = (sparse.diags_array(rows) @ M @ sparse.diags_array(units)).T.tocsc()
    up, down = np.flatnonzero(usable & ~pins.has_upper), np.flatnonzero(usable & ~pins.has_lower)
    top, bottom = np.flatnonzero(box.has_upper), np.flatnonzero(box.has_lower)
    eye = sparse.eye_array(len(q), format="csc")
    slopes = sparse.hstack([A[:, up], -A[:, down], -eye[:, top], eye[:, bottom]])
    room = ((upper - origin) / units)[top], ((origin - lower) / units)[bottom]
    gap = np.concatenate([value[up], -value[down], *room])
    if not (gap < 0).any():
        return None
    found = optimize.linprog(
        np.arange(len(gap)) < len(up) + len(down),
        A_eq=sparse.vstack([slopes, gap[None] / -gap.min()]),
        b_eq=np.append(np.zeros(len(q)), -1.0),
        options={"time_limit": seconds},
    )
    if found.status != 0:
        return None
    y, weights = np.zeros(len(q)), np.maximum(found.x, 0.0)
    y[up] += weights[: len(up)]
    y[down] -= weights[len(up) : len(up) + len(down)]
    return _refined(A, np.where(np.abs(y) > 1e-9 * np.abs(y).max(), y, 0.0)) * rows


def _refined(A: Any, y: Array) -> Array:
    """With the slopes that nearly cancel made to cancel to rounding, if the signs of y allow."""
    used = np.flatnonzero(y)
    size = abs(A) @ np.abs(y)
    cancelling = np.flatnonzero((size > 0) & (np.abs(A @ y) < 1e-7 * size))
    if len(used) * len(cancelling) in range(1, 10**6):
        block, better = A[:, used].tocsr()[cancelling].toarray(), y.copy()
        better[used] -= np.linalg.lstsq(block, block @ y[used], rcond=1e-11)[0]
        return better if (better[used] * y[used] > 0).all() else y
    return y


def _checked(
    M: Any, q: Array, y: Array, box: Box, x: Array, tolerances: Tolerances
) -> tuple[Bound, ...] | None:
    """The bounds that the proof needs; None if y is no proof."""
    slope, terms = M.T @ y, abs(M).T @ np.abs(y)
    needed = np.abs(slope) > CANCELLED * terms
    best = np.where(
        needed, np.where(slope > 0, box.upper, box.lower).ravel(), box.clip(0 * x).ravel()
    )
    if not np.isfinite(best).all():
        return None
    gap, size = -(y @ q + slope @ best), np.abs(y) @ np.abs(q) + terms @ np.abs(best)
    # Rows that miss by so little might pass the judge, and then the problem counts as solvable.
    forgiven = min(tolerances.tol * np.abs(y).sum(), 10 * tolerances.backward * size)
    rounding = 1e-12 * (size + terms @ np.abs(x))
    if not gap > forgiven + tolerances.rtol * size + rounding:
        return None
    return tuple(
        (j, "<=" if slope[j] > 0 else ">=", best[j]) for j in np.flatnonzero(needed).tolist()
    )
