"""Solving a linear problem, w = M z + q with z within its bounds, from several kinds of start.

z is the step from the user's point. So the first path starts at z = 0, with that point's active set
as its basis, and a good guess costs few pivots. Such a path may loop or leave on a ray. Lemke's
own start, on a ray, is sure to solve a monotone problem that has a solution, and many others. Games
in matrix form defeat it at once, and need the start of C. E. Lemke and J. T. Howson, "Equilibrium
points of bimatrix games".
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from problems.arrays import Array, any_true, dot, max_abs_per_run, max_per_run
from problems.sampling import scatter
from solvers.algorithms.pivoting.path import Ends, Vertex, follow
from solvers.linalg.basis import basis_of
from solvers.linalg.dense import Dense
from solvers.linalg.matrix import Matrix

RIDGE = 1e-7  # on the scaled diagonal of a first basis that is singular; pivots then mend it
SINGULAR = 1e11  # the size of a basis's inverse from which it counts as singular
MISS = 0.1  # of the first violation: a path that leaves more has solved only the ridge's problem
FURTHER = 24  # pairs of starts for a linear problem
AUGMENT = 10.0  # the multiple of the scaled equations
SLIGHT = 0.01  # of the covering vector's other entries

Alive = Callable[[Array], Array]


@dataclass
class Linear:
    """Scaled, so that the entries of M and the violations at z = 0 are about 1."""

    M: Matrix
    q: Array
    lower: Array
    upper: Array

    def take(self, i: Array) -> "Linear":
        return Linear(self.M.take(i), self.q[i], self.lower[i], self.upper[i])


def solve_linear(problem: Linear, effort: Array, limit: int, alive: Alive) -> tuple[Array, Array]:
    """Each solution, or NaN, and the pivots taken, of which no one path takes more than `limit`.

    An `effort` of 0 allows only the path from the user's point, 1 Lemke's too, and 2 all.
    """
    z, pivots = np.full_like(problem.q, np.nan), np.zeros(len(effort), dtype=int)
    for needs, attempt in _attempts(problem.q.shape[1], isinstance(problem.M, Dense), limit):
        if not len(i := np.flatnonzero(np.isnan(z[:, 0]) & (effort >= needs))):
            break
        if not len(i := i[alive(i)]):
            break
        part = problem if len(i) == len(z) else problem.take(i)
        ends = attempt(part, alive=lambda k, i=i: alive(i[k]))
        pivots[i] += ends.pivots
        if any_true(ends.solved):
            end = _cleaned(part, ends)
            left = np.clip(part.M.times(end) + part.q, end - part.upper, end - part.lower)
            good = ends.solved & (max_abs_per_run(left) < MISS)
            z[i[good]] = end[good]
    return z, pivots


def _attempts(n: int, dense: bool, limit: int) -> Iterator[tuple[int, Callable[..., Ends]]]:
    short, long = min(2 * n + 20, limit), min(10 * n + 100, limit)
    yield 0, partial(_from_point, limit=short)
    yield 1, partial(_from_ray, limit=short if dense else long)
    yield 1, partial(_with_equations_solved, limit=long)
    # The lengths of paths vary enormously, so many short tries do better than one long one.
    for k in range(FURTHER if dense else 1):
        some_way = min(short * (1 + k // 4), limit)
        yield 2, partial(_from_pair, limit=some_way, k=k * n // FURTHER)
        yield 2, partial(_augmented, limit=some_way, k=k * n // FURTHER)
        if k == 3:
            yield 2, partial(_with_equations_mended, limit=long)
            yield 2, partial(_from_ray, limit=long)


def _from_point(problem: Linear, limit: int, alive: Alive) -> Ends:
    M, q, lower, upper = problem.M, problem.q, problem.lower, problem.upper
    z = np.where(q > -lower, lower, np.where(q < -upper, upper, 0.0))  # what is nearly at a bound
    inside, w = (lower < z) & (z < upper), q + M.times(z)
    if any_true(inside):
        block = M.scaled(inside * 1.0, inside * 1.0).add_diagonal(1.0 - inside)
        singular = ~(max_abs_per_run(block.solve(inside * scatter(q.shape[1]))) < SINGULAR)
        if any_true(singular):
            M = M.scaled(np.ones_like(q)).add_diagonal(
                np.outer(singular, np.full(q.shape[1], RIDGE))
            )
    return _lemke(Linear(M, q, lower, upper), z, w, inside, np.ones(q.shape[1]), limit, alive)


def _from_ray(
    problem: Linear, limit: int, alive: Alive, favoured: int = 0, level: Array | None = None
) -> Ends:
    """With every variable on a bound, and each free one as the difference of two that are."""
    n, free = (
        problem.q.shape[1],
        np.flatnonzero(np.isinf(problem.lower[0]) & np.isinf(problem.upper[0])),
    )
    index, sign = np.append(np.arange(n), free), np.append(np.ones(n), -np.ones(len(free)))
    lower, upper = problem.lower[:, index], problem.upper[:, index]
    lower[:, free] = lower[:, n:] = 0.0
    q = sign * problem.q[:, index]
    M = problem.M.selected(index, sign) if len(free) else problem.M
    z, cover = np.where(np.isfinite(lower), lower, upper), np.ones(q.shape)
    if level is not None:
        cover[:, :n], cover[:, favoured] = level, SLIGHT * level[:, favoured]
        cover[:, free] = cover[:, n:] = SLIGHT
    ends = _lemke(Linear(M, q, lower, upper), z, q + M.times(z), z != z, cover, limit, alive)
    ends.z[:, free] -= ends.z[:, n:]
    ends.inside[:, free] = True
    return Ends(ends.solved, ends.z[:, :n], ends.inside[:, :n], ends.pivots)


def _with_equations_solved(problem: Linear, limit: int, alive: Alive) -> Ends:
    """The ray start of what remains when the free variables are eliminated, if they can be."""
    M, q, lower, upper = problem.M, problem.q, problem.lower, problem.upper
    free = np.isinf(lower) & np.isinf(upper)
    z = np.where(free, 0.0, np.where(np.isfinite(lower), lower, upper))
    if not any_true(free):
        return Ends(np.zeros(len(z), dtype=bool), z, free, np.zeros(len(z), dtype=int))
    z -= M.scaled(free * 1.0, free * 1.0).add_diagonal(1.0 - free).solve(free * (q + M.times(z)))
    return _lemke(problem, z, q + M.times(z), free, np.ones(z.shape[1]), limit, alive)


def _with_equations_mended(problem: Linear, limit: int, alive: Alive) -> Ends:
    """The same for a dense problem whose equations do not determine the free variables.

    This ridge keeps a monotone problem monotone, as one on the diagonal would. But it does so
    whatever the signs and the order of the equations.
    """
    M, free = problem.M, 1.0 * (np.isinf(problem.lower) & np.isinf(problem.upper))
    assert isinstance(M, Dense)
    ridge = M.scaled(free, 1 - free).entries @ M.scaled(1 - free, free).entries
    return _with_equations_solved(
        replace(problem, M=Dense(M.entries - RIDGE * ridge)), limit, alive
    )


def _augmented(problem: Linear, limit: int, alive: Alive, k: int) -> Ends:
    """With multiples of the equations added to the other rows, which changes no solution.

    Where the equations confine z, as probabilities that sum to 1 do, this makes M copositive. The
    covering vector favours variable k alone, and is otherwise level among those that an equation
    ties together. On a game that gives Lemke and Howson's path, which is far shorter than most.
    """
    M, free = problem.M, np.isinf(problem.lower[0]) & np.isinf(problem.upper[0])
    level = np.ones_like(problem.q)
    if isinstance(M, Dense) and any_true(free):
        ties = np.abs(M.entries[:, :, free]).sum(axis=2)
        level = np.where(ties > 0, ties, 1.0)
        weights = AUGMENT * (M.entries[:, free] * ~free).transpose(0, 2, 1)
        M, q = (
            Dense(M.entries + weights @ M.entries[:, free]),
            np.matvec(weights, problem.q[:, free]),
        )
        problem = Linear(M, problem.q + q, problem.lower, problem.upper)
    return _from_ray(problem, limit, alive, k, level)


def _lemke(
    problem: Linear, z: Array, w: Array, inside: Array, cover: Array, limit: int, alive: Alive
) -> Ends:
    """From z, where M z + q is w. At t = 1, r makes that a solution; then t falls."""
    side = np.where(inside, 0.0, np.where(z == problem.lower, 1.0, -1.0))
    worst = max_per_run(
        np.where(inside, np.abs(w), -side * w * (problem.lower < problem.upper)) / cover
    )
    r = np.where(inside, -w, side * cover * 1.5 * np.maximum(worst, 0.0)[:, None])
    count, n = z.shape
    t = np.full(count, 2 * n), np.ones(count), np.zeros(count), np.full(count, np.inf)
    at = _vertex(problem, z, w + r, inside, t, -1.0, np.full((count, 2), 2 * n))
    return follow(at, basis_of(problem.M, inside, r), limit, alive)


def _from_pair(problem: Linear, limit: int, alive: Alive, k: int) -> Ends:
    """Raise z_k until the rows that it lifts hold, and then the last row's partner likewise."""
    (count, n), z = problem.q.shape, np.where(np.isfinite(problem.lower), problem.lower, 0.0)
    w, all_, none = problem.q + problem.M.times(z), np.arange(count), z != z
    raised, heights, usable = [np.full(count, k)], [], np.isfinite(problem.lower).all(axis=1)
    for _ in range(2):
        lift = problem.M.times(1.0 * (np.arange(n) == raised[-1][:, None]))
        needed = np.where(lift > 0, -w / lift, 0.0)
        raised.append(needed.argmax(axis=1))
        heights.append(max_per_run(needed))
        w = w + heights[-1][:, None] * lift
        usable &= (heights[-1] > 0) & (lift[all_, raised[-2]] == 0)
    usable &= (w.min(axis=1) > -1e-9) & np.isinf(problem.upper).all(axis=1)
    if not any_true(usable):
        return Ends(usable, z, none, np.zeros(count, dtype=int))
    last = all_, raised[2]
    entering = raised[2], z[last], z[last], problem.upper[last]
    at = _vertex(problem, z, w, none, entering, 1.0, np.tile([k, n + k], (count, 1)))
    basis = basis_of(problem.M, none, np.zeros_like(z))
    for j, position, height in zip(raised, raised[1:], heights, strict=False):
        basis.replace(position, j, basis.column(j))
        here = all_, position
        at.variable[here], at.low[here], at.value[here] = j, z[all_, j], z[all_, j] + height
    at.value[~usable | (raised[2] == k)] = np.nan  # which ends the path at once
    ends = follow(at, basis, limit, alive)
    if len(i := np.flatnonzero(usable & (raised[2] == k))):  # the two are a solution already
        ends.solved[i], ends.z[i] = True, z[i]
        for j, height in zip(raised, heights, strict=False):
            ends.z[i, j[i]], ends.inside[i, j[i]] = z[i, j[i]] + height[i], True
    return ends


def _vertex(
    problem: Linear,
    z: Array,
    w: Array,
    inside: Array,
    entering: tuple[Array, Array, Array, Array],
    heading: float,
    goal: Array,
) -> Vertex:
    (count, n), lower, upper = z.shape, problem.lower, problem.upper
    basic = (
        np.arange(n) + n * ~inside,
        np.where(inside, z, w),
        np.where(inside, lower, np.where(z == upper, -np.inf, 0.0)),
        np.where(inside, upper, np.where(z == lower, np.inf, 0.0)),
    )
    slots = (
        np.concatenate([old, new[:, None]], 1) for old, new in zip(basic, entering, strict=True)
    )
    variable, value, low, high = slots
    headings = np.full(count, heading)
    return Vertex(np.arange(count), variable, value, low, high, headings, goal, lower, upper)


def _cleaned(problem: Linear, ends: Ends) -> Array:
    """Without the rounding of all the pivots, and without the ridge."""
    inside, z = ends.inside * 1.0, ends.z
    left = inside * (problem.M.times(z) + problem.q)
    rough = max_abs_per_run(left) > 1e-14 * (1 + max_abs_per_run(z))
    if any_true(rough & ends.solved):
        block = problem.M.scaled(inside, inside).add_diagonal(1.0 - inside + 1e-12)
        better = np.clip(z - block.solve(left), problem.lower, problem.upper)
        after = inside * (problem.M.times(better) + problem.q)
        z = np.where((rough & (dot(after, after) < dot(left, left)))[:, None], better, z)
    return z
