"""Solving a linear problem, w = M z + q with z within its bounds, by complementary pivoting.

`complementary_path` follows a path once it has a first vertex. This file chooses those vertices.

z is the step from the user's point. So the first path starts at z = 0, with that point's active set
as its basis, and a good guess costs few pivots. Such a path may loop or leave on a ray. Lemke's
own start, on a ray, is sure to solve a monotone problem that has a solution, and many others. Games
in matrix form defeat it at once, and need the start of C. E. Lemke and J. T. Howson, "Equilibrium
points of bimatrix games".

All arrays are (runs, n). The runs of a batch have the same kinds of bound.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial

import numpy as np

from problems.arrays import Array, any_true, dot, max_abs_per_run, max_per_run
from problems.sampling import scatter
from solvers.linalg.matrix import Dense, Matrix
from solvers.linalg.reduced import ReducedSystem
from solvers.methods.basis import basis_of
from solvers.methods.complementary_path import InTime, PathEnds, Vertex, follow
from solvers.methods.sequence import Sequence, Stage

RIDGE = 1e-7  # on the scaled diagonal of a first basis that is singular; pivots then mend it
SINGULAR = 1e11  # the size of a basis's inverse from which it counts as singular
MISS = 0.1  # of the first violation: a path that leaves more has solved only the ridge's problem
AUGMENT = 10.0  # the multiple of the scaled equations that is added to the other rows
SLIGHT = 0.01  # the favoured entry of a covering vector, as a share of the others
ROUNDING = 1e-14  # relative to z: a basic row that is off by less needs no refinement
GAME_STARTS = 24  # variables, evenly spread, from which the paths for games begin
SHORT, LONG = 1, 5  # the length of a path, in multiples of 2 n + 20 pivots


class Effort(IntEnum):
    """How many kinds of path a run may try."""

    LOCAL = 0  # only that from the user's point
    GLOBAL = 1  # Lemke's ray too
    THOROUGH = 2  # all; this pays only where F itself is linear


@dataclass
class LinearProblem:
    """Scaled, so that the entries of M and the violations at z = 0 are about 1."""

    M: Matrix
    q: Array
    lower: Array
    upper: Array

    @property
    def free(self) -> Array:
        """A mask of the variables with no bound, whose rows are equations."""
        return np.isinf(self.lower) & np.isinf(self.upper)

    def take(self, i: Array) -> "LinearProblem":
        return LinearProblem(self.M.take(i), self.q[i], self.lower[i], self.upper[i])


@dataclass(frozen=True)
class LemkeStart:
    """`path(problem, limit, in_time)` sets up a first vertex, and follows the path from it."""

    path: Callable[[LinearProblem, int, InTime], PathEnds]
    length: int  # in multiples of 2 n + 20 pivots


@dataclass
class PathFacts:
    """What the choice of paths depends on."""

    effort: Array
    is_dense: bool


def solve_linear(
    problem: LinearProblem, paths: Sequence[LemkeStart], effort: Array, limit: int, in_time: InTime
) -> Array:
    """Return each run's solution z, or NaN. No single path takes more than `limit` pivots."""
    count, n = problem.q.shape
    z = np.full_like(problem.q, np.nan)
    facts = PathFacts(effort, isinstance(problem.M, Dense))
    for _, start, i in paths.turns(np.arange(count), lambda i: np.isnan(z[i, 0]), facts):
        i = i[in_time(i)]
        if not len(i):
            continue

        def part_in_time(k: Array, i: Array = i) -> Array:
            return in_time(i[k])

        part = problem if len(i) == count else problem.take(i)
        ends = start.path(part, min(start.length * (2 * n + 20), limit), part_in_time)
        if any_true(ends.solved):
            end = _refined(part, ends)
            violation = np.clip(part.M.times(end) + part.q, end - part.upper, end - part.lower)
            good = ends.solved & (max_abs_per_run(violation) < MISS)
            z[i[good]] = end[good]
    return z


def _refined(problem: LinearProblem, ends: PathEnds) -> Array:
    """Return z after a Newton step on its basis, which removes the ridge and the rounding."""
    z, inside = ends.z, ends.inside
    before = inside * (problem.M.times(z) + problem.q)
    rough = max_abs_per_run(before) > ROUNDING * (1 + max_abs_per_run(z))
    if not any_true(rough & ends.solved):
        return z
    correction = ReducedSystem(problem.M, inside, shift=1e-12).solve(before)
    better = np.clip(z - correction, problem.lower, problem.upper)
    after = inside * (problem.M.times(better) + problem.q)
    improved = rough & (dot(after, after) < dot(before, before))
    return np.where(improved[:, None], better, z)


def _from_point(problem: LinearProblem, limit: int, in_time: InTime) -> PathEnds:
    """Start at z = 0, but with the variables that q pushes over a bound on that bound."""
    M, q, lower, upper = problem.M, problem.q, problem.lower, problem.upper
    n = q.shape[1]
    z = np.where(q > -lower, lower, np.where(q < -upper, upper, 0.0))
    w = q + M.times(z)
    inside = (lower < z) & (z < upper)
    if any_true(inside):
        response = ReducedSystem(M, inside).solve(inside * scatter(n))
        singular = ~(max_abs_per_run(response) < SINGULAR)
        if any_true(singular):
            ridge = np.outer(singular, np.full(n, RIDGE))
            problem = replace(problem, M=M.scaled(np.ones_like(q)).add_diagonal(ridge))
    return _lemke(problem, z, w, inside, np.ones(n), limit, in_time)


def _from_ray(
    problem: LinearProblem, limit: int, in_time: InTime, cover: Array | None = None
) -> PathEnds:
    """Start with every variable on a bound, and each free one as the difference of two that are.

    The covering vector is 1 by default. If one is given, the free variables get a slight entry.
    """
    n, free = problem.q.shape[1], np.flatnonzero(problem.free[0])
    index = np.append(np.arange(n), free)
    sign = np.append(np.ones(n), -np.ones(len(free)))
    lower, upper = problem.lower[:, index], problem.upper[:, index]
    lower[:, free] = lower[:, n:] = 0.0
    M = problem.M.selected(index, sign) if len(free) else problem.M
    split = LinearProblem(M, sign * problem.q[:, index], lower, upper)

    split_cover = np.ones(lower.shape)
    if cover is not None:
        split_cover[:, :n] = cover
        split_cover[:, free] = split_cover[:, n:] = SLIGHT
    z = np.where(np.isfinite(lower), lower, upper)
    inside = np.zeros(z.shape, dtype=bool)
    ends = _lemke(split, z, split.q + M.times(z), inside, split_cover, limit, in_time)
    ends.z[:, free] -= ends.z[:, n:]
    ends.inside[:, free] = True
    return PathEnds(ends.solved, ends.z[:, :n], ends.inside[:, :n])


def _with_equations_solved(problem: LinearProblem, limit: int, in_time: InTime) -> PathEnds:
    """Start on the ray of what remains when the free variables are eliminated, if they can be."""
    M, q, free = problem.M, problem.q, problem.free
    if not any_true(free):
        return PathEnds.unsolved(*q.shape)
    z = np.where(free, 0.0, np.where(np.isfinite(problem.lower), problem.lower, problem.upper))
    z += ReducedSystem(M, free).step(q + M.times(z))
    return _lemke(problem, z, q + M.times(z), free, np.ones(z.shape[1]), limit, in_time)


def _augmented(number: int, problem: LinearProblem, limit: int, in_time: InTime) -> PathEnds:
    """Start on a ray, with multiples of the equations added to the other rows.

    That changes no solution. Where the equations confine z, as probabilities that sum to 1 do, it
    makes M copositive. The covering vector favours one variable, and is otherwise level among those
    that an equation ties together. On a game that gives Lemke and Howson's path, which is far
    shorter than most.
    """
    M, free = problem.M, problem.free[0]
    cover = np.ones_like(problem.q)
    if isinstance(M, Dense) and any_true(free):
        ties = np.abs(M.entries[:, :, free]).sum(axis=2)
        cover = np.where(ties > 0, ties, 1.0)
        weights = AUGMENT * (M.entries[:, free] * ~free).transpose(0, 2, 1)
        M = Dense(M.entries + weights @ M.entries[:, free])
        problem = replace(problem, M=M, q=problem.q + np.matvec(weights, problem.q[:, free]))
    cover[:, number * len(free) // GAME_STARTS] *= SLIGHT
    return _from_ray(problem, limit, in_time, cover)


def _lemke_howson(number: int, problem: LinearProblem, limit: int, in_time: InTime) -> PathEnds:
    """Start as Lemke and Howson do, if the problem has the form of a game of two players.

    One variable z_k is raised until the rows that it lifts hold. The partner of the last of those
    rows is then raised likewise. The path ends when z_k or w_k leaves the basis.
    """
    count, n = problem.q.shape
    k = number * n // GAME_STARTS
    each = np.arange(count)
    z = np.where(np.isfinite(problem.lower), problem.lower, 0.0)
    w = problem.q + problem.M.times(z)
    usable = np.isfinite(problem.lower).all(axis=1) & np.isinf(problem.upper).all(axis=1)
    raised = [np.full(count, k)]  # k, its partner, and then the variable that enters first
    heights = []
    for _ in range(2):
        lift = problem.M.times(1.0 * (np.arange(n) == raised[-1][:, None]))
        needed = np.where(lift > 0, -w / lift, 0.0)
        height = max_per_run(needed)
        usable &= (height > 0) & (lift[each, raised[-1]] == 0)
        w = w + height[:, None] * lift
        raised.append(needed.argmax(axis=1))
        heights.append(height)
    usable &= w.min(axis=1) > -1e-9
    if not any_true(usable):
        return PathEnds.unsolved(count, n)

    inside = np.zeros(z.shape, dtype=bool)
    last = each, raised[2]
    entering = raised[2], z[last], z[last], problem.upper[last]
    at = _vertex(problem, z, w, inside, entering, 1.0, goal=np.tile([k, n + k], (count, 1)))
    basis = basis_of(problem.M, inside, np.zeros_like(z))
    for j, position, height in zip(raised, raised[1:], heights, strict=False):
        basis.replace(position, j, basis.column(j))
        at.variable[each, position] = j
        at.low[each, position] = z[each, j]
        at.value[each, position] = z[each, j] + height
    is_solution = usable & (raised[2] == k)  # the two raised variables answer each other
    at.value[~usable | is_solution] = np.nan  # which ends those paths at once
    ends = follow(at, basis, limit, in_time)

    i = np.flatnonzero(is_solution)
    ends.solved[i] = True
    ends.z[i] = z[i]
    for j, height in zip(raised, heights, strict=False):
        ends.z[i, j[i]] = z[i, j[i]] + height[i]
        ends.inside[i, j[i]] = True
    return ends


def _lemke(
    problem: LinearProblem,
    z: Array,
    w: Array,
    inside: Array,
    cover: Array,
    limit: int,
    in_time: InTime,
) -> PathEnds:
    """Follow Lemke's path from z, where M z + q is w, and the variables `inside` are basic.

    We choose the column r so that z solves the problem with q + t r at t = 1. Then t falls.
    """
    count, n = z.shape
    side = np.where(inside, 0.0, np.where(z == problem.lower, 1.0, -1.0))
    violation = np.where(inside, np.abs(w), -side * w * (problem.lower < problem.upper))
    worst = np.maximum(max_per_run(violation / cover), 0.0)
    r = np.where(inside, -w, side * cover * 1.5 * worst[:, None])  # with room, so that none ties
    t = np.full(count, 2 * n), np.ones(count), np.zeros(count), np.full(count, np.inf)
    at = _vertex(problem, z, w + r, inside, t, -1.0, goal=np.full((count, 2), 2 * n))
    return follow(at, basis_of(problem.M, inside, r), limit, in_time)


def _vertex(
    problem: LinearProblem,
    z: Array,
    w: Array,
    inside: Array,
    entering: tuple[Array, Array, Array, Array],
    heading: float,
    goal: Array,
) -> Vertex:
    """Return the vertex at which z_j is basic where `inside`, and w_j elsewhere.

    `entering` holds the number, the value and the two bounds of the variable that enters first.
    """
    count, n = z.shape
    lower, upper = problem.lower, problem.upper
    basic = (
        np.arange(n) + n * ~inside,
        np.where(inside, z, w),
        np.where(inside, lower, np.where(z == upper, -np.inf, 0.0)),
        np.where(inside, upper, np.where(z == lower, np.inf, 0.0)),
    )
    variable, value, low, high = (
        np.concatenate([old, new[:, None]], 1) for old, new in zip(basic, entering, strict=True)
    )
    return Vertex(variable, value, low, high, np.full(count, heading), goal, lower, upper)


def not_local(facts: PathFacts, which: Array) -> Array:
    return facts.effort[which] >= Effort.GLOBAL


def first_try_at_a_linear_problem(facts: PathFacts, which: Array) -> Array:
    return facts.effort[which] == Effort.THOROUGH


def dense(facts: PathFacts, which: Array) -> bool:
    return facts.is_dense


def sparse(facts: PathFacts, which: Array) -> bool:
    return not facts.is_dense


def _thorough_paths() -> Sequence[LemkeStart]:
    """The lengths of paths vary enormously, so many short tries do better than one long one."""
    stages: list[Stage[LemkeStart]] = []
    for number in range(GAME_STARTS):
        when = dense if number > 0 else None  # sparse pivots cost too much for more than one try
        length = SHORT + number // 4
        stages += [
            Stage("lemke-howson", LemkeStart(partial(_lemke_howson, number), length), when),
            Stage("augmented ray", LemkeStart(partial(_augmented, number), length), when),
        ]
    return Sequence(tuple(stages))


_GLOBAL_PATHS = Sequence(
    (
        Stage("short ray", LemkeStart(_from_ray, SHORT), when=dense),
        Stage("long ray", LemkeStart(_from_ray, LONG), when=sparse),
        Stage("equations solved", LemkeStart(_with_equations_solved, LONG)),
    )
)
PATHS: Sequence[LemkeStart] = Sequence(
    (
        Stage("path from the point", LemkeStart(_from_point, SHORT)),
        Stage("global paths", _GLOBAL_PATHS, when=not_local),
        Stage("further paths", _thorough_paths(), when=first_try_at_a_linear_problem),
    )
)
