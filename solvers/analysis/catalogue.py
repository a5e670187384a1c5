"""The solutions that a search has reached: which are the same, which isolated, which connected.

`refinement` says when two points are the same. But a problem may also have a *continuum* of
solutions, such as a segment of prices that all clear a market, and that should be listed once.

A solution is isolated if it is regular and strictly complementary, by the inverse function theorem.
Any other is tested: we nudge it, project the result back onto the solutions, and see whether a path
of solutions joins the two. Paths are found by bisection, each midpoint being projected in turn.
This is evidence and not proof.
"""

from typing import Any

import numpy as np

from problems.arrays import Array, max_abs_per_run
from problems.evaluation.evaluator import Evaluator
from solvers.batch_problem import BatchProblem
from solvers.methods.registry import named
from solvers.refinement import SAME, Locations, groups, locate, polish, same
from solvers.results import Results
from solvers.running import run

NUDGE = 3e-3  # the relative distance at which we look for more solutions of a continuum
NUDGE_PAIRS = 2  # nudges come in opposite pairs, since a continuum may end at the solution
NUDGE_LEVELS = 2  # of bisection, between a solution and the one that a nudge leads to
PATH_LEVELS = 10  # of bisection, between two solutions that may be far apart
PIECES = 4  # of each path, only the longest so many are bisected further
# Where a piece is cut, at alternate levels. Isolated solutions may be evenly spaced, so not at 1/2.
CUTS = (0.47, 0.54)
GAP = 0.9  # a cut that leaves one part this share of the whole has found a gap in the path
MAX_LINKED = 200  # solutions between which paths are sought; each other goes with the nearest
LINKING_ROUNDS = 5


class Catalogue:
    """Every solved run so far. Each array has one entry for each of those."""

    def __init__(
        self, evaluator: Evaluator, options: dict[str, Any], rng: np.random.Generator
    ) -> None:
        self.evaluator, self.rng = evaluator, rng
        self.projector = Projector(evaluator, options)
        self.runs = 0  # made in all, solved or not
        self.x = np.empty((0, evaluator.problem.n))  # points that the verdict accepts
        self.located = np.empty_like(self.x)  # the same, as `locate` gives them for comparison
        self.blur = np.empty(0)
        self.leader = np.empty(0, dtype=int)  # the first entry that is the same solution
        self.is_isolated = np.empty(0, dtype=bool)  # it is decided only for leaders

    def add(self, results: Results) -> int:
        """Enter these runs, and return the number of isolated solutions that are new."""
        before, reached = len(self.x), results.x[results.solved]
        self.runs += len(results)
        if not len(reached):
            return 0
        located = locate(self.evaluator, reached, results.f[results.solved])
        polished, accepted = self.projector.judge(located.x)
        self.x = np.vstack([self.x, np.where(accepted[:, None], polished, reached)])
        self.located = np.vstack([self.located, located.x])
        self.blur = np.append(self.blur, located.blur)
        self.leader = groups(self.located, self.blur)
        self.is_isolated = np.append(self.is_isolated, np.ones(len(reached), dtype=bool))

        box = self.evaluator.box
        degenerate = ((located.x == box.lower) | (located.x == box.upper)) & ~located.pinned
        irregular = located.singular | degenerate.any(axis=1)
        new = np.unique(self.leader[self.leader >= before])
        doubtful = new[irregular[new - before]]
        if len(doubtful):
            self.is_isolated[doubtful] = _are_isolated(self.projector, self.x[doubtful], self.rng)
        return int(self.is_isolated[new].sum())

    def isolated(self) -> tuple[Array, Array]:
        """Return the isolated solutions and how many runs reached each, the commonest first."""
        leaders, count = _commonest_first(self.leader[self.is_isolated[self.leader]])
        return self.located[leaders], count

    def distinct(self) -> tuple[Array, Array, Array]:
        """As `isolated`, with one point of each continuum too, and a mask of the isolated ones."""
        leader, is_isolated = self.leader, self.is_isolated.copy()
        if not is_isolated[leader].all():
            # The end of a continuum can pass for isolated, so every solution takes part.
            leaders, inverse = np.unique(leader, return_inverse=True)
            merged = leaders[_continua(self.projector, self.x[leaders])]
            is_isolated[merged[merged != leaders]] = False
            leader = merged[inverse]
        leaders, count = _commonest_first(leader)
        return self.x[leaders], count, is_isolated[leaders]


def _commonest_first(leader: Array) -> tuple[Array, Array]:
    leaders, count = np.unique(leader, return_counts=True)
    order = np.argsort(-count, kind="stable")
    return leaders[order], count[order]


class Projector:
    """Takes points to solutions close by. `options` are the user's, and set the tolerances."""

    def __init__(self, evaluator: Evaluator, options: dict[str, Any]) -> None:
        self.evaluator, self.problem = evaluator, evaluator.problem
        self.options: dict[str, Any] = options | {"callback": None, "max_iterations": 0}

    def project(self, x: Array, unit: Array) -> tuple[Array, Array]:
        """Return the solutions nearest to x, measured in `unit`, and a mask of the successes."""
        runs = np.arange(len(x))
        model = BatchProblem(self.evaluator, runs)
        with np.errstate(all="ignore"), model.surroundings():
            x = polish(model, runs, model.bounds.clip(x), unit)
        return self.judge(x)

    def judge(self, x: Array) -> tuple[Array, Array]:
        """Return the points as runs of no iterations leave them, and a mask of the solved ones."""
        method = named("semismooth")
        results = run(self.problem, x, method, "default", False, self.evaluator, **self.options)
        return results.x, results.solved

    def locate(self, x: Array) -> Locations:
        with np.errstate(all="ignore"), self.problem.surroundings():
            f = self.evaluator.values(np.arange(len(x)), x, {})
        return locate(self.evaluator, x, f)


def _are_isolated(projector: Projector, x: Array, rng: np.random.Generator) -> Array:
    """Return a mask of the solutions from which no nudge leads to another that a path joins."""
    isolated, here = np.ones(len(x), dtype=bool), projector.locate(x)
    unit = np.where(here.unit > 0, here.unit, projector.problem.scale)
    for _ in range(NUDGE_PAIRS):
        nudge = NUDGE * unit * rng.normal(size=x.shape)
        for sign in (1, -1):
            i = np.flatnonzero(isolated)
            other, found = projector.project(x[i] + sign * nudge[i], unit[i])
            found &= max_abs_per_run((other - x[i]) / unit[i]) > 5 * SAME  # most fall straight back
            i, other = i[found], other[found]
            there = projector.locate(other)
            differs = ~same(there.x, here.x[i], np.maximum(there.blur, here.blur[i]))
            i, other = i[differs], other[differs]
            isolated[i] = ~_are_joined(projector, x[i], other, unit[i], NUDGE_LEVELS)
    return isolated


def _continua(projector: Projector, x: Array) -> Array:
    """Return, for each of these distinct solutions, the index of the first that a path joins it to.

    Paths are tried along a minimum spanning tree, and then along the shortest untried edge between
    each two of the parts that are still separate.
    """
    from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

    # A path may cross 0, so it is measured in no less than each variable's usual size.
    sizes = np.ma.median(np.ma.masked_equal(projector.locate(x).unit, 0), axis=0)
    floor = np.where(np.ma.getmaskarray(sizes), projector.problem.scale, sizes)
    chosen, nearest = _spread_out(x, floor)
    y = x[chosen]
    lengths = np.array([_distance(y, point, floor) for point in y])  # 0 once an edge is tried
    linked = np.zeros_like(lengths, dtype=bool)
    a, b = minimum_spanning_tree(lengths).nonzero()
    for _ in range(LINKING_ROUNDS):
        linked[a, b] = _are_joined(projector, y[a], y[b], np.tile(floor, (len(a), 1)), PATH_LEVELS)
        lengths[a, b] = lengths[b, a] = 0.0
        part = connected_components(linked, directed=False)[1]
        a, b = np.nonzero((part[:, None] < part) & (lengths > 0))
        by_length = np.argsort(lengths[a, b], kind="stable")
        pair_of_parts = part[a] * len(y) + part[b]
        shortest = np.unique(pair_of_parts[by_length], return_index=True)[1]
        edges = by_length[np.sort(shortest)[: 2 * MAX_LINKED]]
        a, b = a[edges], b[edges]
    _, first, inverse = np.unique(part[nearest], return_index=True, return_inverse=True)
    return first[inverse]


def _are_joined(projector: Projector, a: Array, b: Array, floor: Array, levels: int) -> Array:
    """Return whether solutions lie all the way between each a and b, as far as bisection can tell.

    In the loop, a and b are the ends of the pieces, and `path` says to which path each belongs.
    """
    joined, path = np.ones(len(a), dtype=bool), np.arange(len(a))
    for level in range(levels):
        unit = _common_unit(a, b, floor[path])
        middle, found = projector.project(a + CUTS[level % 2] * (b - a), unit)
        whole = np.linalg.norm((b - a) / unit, axis=1)
        left = np.linalg.norm((middle - a) / unit, axis=1)
        right = np.linalg.norm((b - middle) / unit, axis=1)
        has_gap = ~found | (np.maximum(left, right) > GAP * whole + SAME / 10)
        joined[path[has_gap]] = False

        # Sort the new pieces by path and then by length, and keep the longest of unbroken paths.
        a, b, path = np.vstack([a, middle]), np.vstack([middle, b]), np.tile(path, 2)
        order = np.lexsort((-np.append(left, right), path))
        rank = np.arange(len(order)) - np.searchsorted(path[order], path[order])
        keep = order[(rank < PIECES) & joined[path[order]]]
        a, b, path = a[keep], b[keep], path[keep]
    return joined


def _spread_out(x: Array, floor: Array) -> tuple[list[int], Array]:
    """Choose up to MAX_LINKED points, each the farthest from those before.

    Return their indices, and for every point the position among them of the nearest.
    """
    chosen: list[int] = []
    gap, nearest = np.full(len(x), np.inf), np.zeros(len(x), dtype=int)
    while len(chosen) < MAX_LINKED and gap.max() > 0:
        chosen.append(int(gap.argmax()))
        distance = _distance(x, x[chosen[-1]], floor)
        nearest[distance < gap] = len(chosen) - 1
        gap = np.minimum(gap, distance)
    return chosen, nearest


def _common_unit(a: Array, b: Array, floor: Array) -> Array:
    return np.maximum(np.maximum(np.abs(a), np.abs(b)), floor)


def _distance(a: Array, b: Array, floor: Array) -> Array:
    return max_abs_per_run((a - b) / _common_unit(a, b, floor))
