"""The shape of the solution set: which solutions are isolated, and which lie on one continuum.

The tool throughout is `Projector`, which takes a point to a solution close to it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from problems.arrays import Array, max_abs_per_run
from problems.derivatives.evaluator import Evaluator
from solvers.batch_problem import BatchProblem
from solvers.draws import Draws
from solvers.methods import named
from solvers.nearby.location import Locations, locate, polish
from solvers.nearby.sameness import SAME, same
from solvers.running import run

NUDGE = 3e-3  # relative distance at which we look for more solutions of a continuum
LEVELS = 10  # of bisection, to show that a path of solutions joins two points
PIECES = 4  # of each path, the longest, are bisected further
LINKED = 200  # points of continua that are joined by paths; the others go with the nearest


@dataclass
class Projector:
    prepared: Evaluator
    options: dict[str, Any]

    def __call__(self, x: Array, unit: Array) -> tuple[Array, Array]:
        """The solutions nearest to x when measured in `unit`, and which rows found one."""
        rows = np.arange(len(x))
        model = BatchProblem(self.prepared, rows, Draws(x, 0))
        with np.errstate(all="ignore"), model.problem.surroundings():
            x = polish(model, rows, model.bounds.clip(x), unit)
        return self.judged(x)

    def judged(self, x: Array) -> tuple[Array, Array]:
        """The points as the judge leaves them, and which it accepts."""
        options: dict[str, Any] = dict(self.options, callback=None, max_iterations=0)
        problem, method = self.prepared.problem, named("semismooth")
        checked = run(problem, x, method, "default", False, self.prepared, **options)
        return checked.x, checked.solved

    def locate(self, x: Array) -> Locations:
        with np.errstate(all="ignore"), self.prepared.problem.surroundings():
            f = self.prepared.values(np.arange(len(x)), x, {})
        return locate(self.prepared, x, f)


def isolated(project: Projector, x: Array, rng: np.random.Generator) -> Array:
    """Whether each solution is alone: no nudge leads to another one that a path joins it to."""
    alone, here = np.ones(len(x), dtype=bool), project.locate(x)
    unit = np.where(here.unit > 0, here.unit, project.prepared.problem.scale)
    for attempt in range(4):  # in opposite pairs, since a continuum may end here
        if attempt % 2 == 0:
            push = NUDGE * unit * rng.normal(size=x.shape)
        i = np.flatnonzero(alone)
        other, found = project(x[i] + push[i] * (-1) ** attempt, unit[i])
        found &= max_abs_per_run((other - x[i]) / unit[i]) > 5 * SAME
        i, other = i[found], other[found]
        there = project.locate(other)
        new = ~same(there.x, here.x[i], np.maximum(there.blur, here.blur[i]))
        i, other = i[new], other[new]
        alone[i] = ~_joined(project, x[i], other, unit[i], levels=2)
    return alone


def continua(project: Projector, x: Array) -> Array:
    """For each of these distinct solutions, the index of the first that a path joins it to."""
    from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

    # A path may cross 0, so it is measured in no less than each variable's usual size.
    sizes = np.ma.median(np.ma.masked_equal(project.locate(x).unit, 0), axis=0)
    floor = np.where(np.ma.getmaskarray(sizes), project.prepared.problem.scale, sizes)
    chosen, nearest = _spread_out(x, floor)
    y = x[chosen]
    lengths = np.array([_distance(y, point, floor) for point in y])
    linked = np.zeros_like(lengths, dtype=bool)
    a, b = minimum_spanning_tree(lengths).nonzero()
    for _ in range(5):  # after the tree, the shortest untried edge between each two parts
        linked[a, b] = _joined(project, y[a], y[b], np.tile(floor, (len(a), 1)), LEVELS)
        lengths[a, b] = lengths[b, a] = 0.0
        label = connected_components(linked, directed=False)[1]
        a, b = np.nonzero((label[:, None] < label) & (lengths > 0))
        order = np.argsort(lengths[a, b], kind="stable")
        shortest = np.unique((label[a] * len(y) + label[b])[order], return_index=True)[1]
        a, b = (ends[order[np.sort(shortest)[: 2 * LINKED]]] for ends in (a, b))
    _, first, inverse = np.unique(label[nearest], return_index=True, return_inverse=True)
    return first[inverse]


def _unit(a: Array, b: Array, floor: Array) -> Array:
    return np.maximum(np.maximum(np.abs(a), np.abs(b)), floor)


def _distance(a: Array, b: Array, floor: Array) -> Array:
    return max_abs_per_run((a - b) / _unit(a, b, floor))


def _spread_out(x: Array, floor: Array) -> tuple[list[int], Array]:
    """Up to LINKED points, each the farthest from those before, and every point's nearest one."""
    chosen: list[int] = []
    gap, nearest = np.full(len(x), np.inf), np.zeros(len(x), dtype=int)
    while len(chosen) < LINKED and gap.max() > 0:
        chosen.append(int(gap.argmax()))
        distance = _distance(x, x[chosen[-1]], floor)
        nearest[distance < gap] = len(chosen) - 1
        gap = np.minimum(gap, distance)
    return chosen, nearest


def _joined(project: Projector, a: Array, b: Array, floor: Array, levels: int) -> Array:
    """Whether solutions lie all the way between each a and b, as far as bisection can tell."""
    joined, pair = np.ones(len(a), dtype=bool), np.arange(len(a))
    for level in range(levels):
        size = _unit(a, b, floor[pair])
        # Not at a half, since solutions may be evenly spaced; and not always on the same side.
        middle, found = project(a + (0.47, 0.54)[level % 2] * (b - a), size)
        whole, left, right = (
            np.linalg.norm(d / size, axis=1) for d in (b - a, middle - a, b - middle)
        )
        joined[pair[~found | (np.maximum(left, right) > 0.9 * whole + SAME / 10)]] = False
        a, b, pair = np.vstack([a, middle]), np.vstack([middle, b]), np.tile(pair, 2)
        keep = np.argsort(-np.append(left, right), kind="stable")
        keep = keep[np.argsort(pair[keep], kind="stable")]
        keep = keep[np.arange(len(keep)) - np.searchsorted(pair[keep], pair[keep]) < PIECES]
        keep = keep[joined[pair[keep]]]
        a, b, pair = a[keep], b[keep], pair[keep]
    return joined
