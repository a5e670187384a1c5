"""The shape of the solution set: which points are the same, isolated, or on one continuum.

The tool throughout is `Projector`, which takes a point to a solution close to it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from problems.arrays import Array, largest
from problems.derivatives.evaluator import Evaluator
from problems.problem import Problem
from solvers.core.method import Method
from solvers.core.report import Report, Starts
from solvers.model import Model
from solvers.solve import run
from solvers.steps.directions import damped_direction
from solvers.steps.linesearch import armijo
from solvers.steps.system import NewtonOptions, System

SAME = 1e-5  # relative distance below which two solutions are one
NUDGE = 3e-3  # relative distance at which we look for more solutions of a continuum
LEVELS = 10  # of bisection, to show that a path of solutions joins two points
PIECES = 4  # of each path, the longest, are bisected further
LINKED = 200  # points of continua that are joined by paths; the others go with the nearest


@dataclass(frozen=True)
class _LeastSquares(NewtonOptions, Method):
    """Damped steps only. Newton's own would slide far along a continuum, where H is singular."""

    def run(self, model: Model, starts: Starts, report: Report) -> None:
        system, point = System.start(model, starts, report, self)
        while len(point):
            direction = damped_direction(system, point, model.box(point.rows).unit(point.x))
            point, step = armijo(system, point, *direction, point.level)
            point = point.take(step > 0)
            point = point.take(system.record("damped", point, step[step > 0]))


@dataclass
class Projector:
    problem: Problem
    prepared: Evaluator
    options: dict[str, Any]

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """Nearby solutions, polished far beyond the tolerance, and which rows found one."""
        options: dict[str, Any] = dict(self.options, history="none", callback=None)
        polishing: dict[str, Any] = dict(options, tol=1e-13, max_iterations=40)
        method = _LeastSquares()
        polished = run(self.problem, x, method, "default", False, self.prepared, **polishing)
        options["max_iterations"] = 0
        checked = run(self.problem, polished.x, method, "default", False, self.prepared, **options)
        return checked.x, checked.solved

    def distance(self, a: Array, b: Array) -> Array:
        return largest((a - b) / np.maximum(self.problem.unit(a), self.problem.unit(b)))


def groups(project: Projector, x: Array) -> Array:
    """For each point, the index of the first point that is the same."""
    leader = np.full(len(x), -1)
    while len(rest := np.flatnonzero(leader < 0)):
        leader[rest[project.distance(x[rest], x[rest[0]]) <= SAME]] = rest[0]
    return leader


def isolated(project: Projector, x: Array, rng: np.random.Generator) -> Array:
    """Whether each solution is alone: no nudge leads to another one that a path joins it to."""
    alone = np.ones(len(x), dtype=bool)
    for attempt in range(4):  # in opposite pairs, since a continuum may end here
        if attempt % 2 == 0:
            push = NUDGE * project.problem.unit(x) * rng.normal(size=x.shape)
        i = np.flatnonzero(alone)
        other, found = project(x[i] + push[i] * (-1) ** attempt)
        found &= project.distance(other, x[i]) > 5 * SAME
        alone[i[found]] = ~_joined(project, x[i[found]], other[found], levels=2)
    return alone


def continua(project: Projector, x: Array) -> Array:
    """For each of these distinct solutions, the index of the first that a path joins it to."""
    from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

    chosen, nearest = _spread_out(project, x)
    y = x[chosen]
    lengths = np.array([project.distance(y, point) for point in y])
    linked = np.zeros_like(lengths, dtype=bool)
    a, b = minimum_spanning_tree(lengths).nonzero()
    for _ in range(5):  # after the tree, the shortest untried edge between each two parts
        linked[a, b] = _joined(project, y[a], y[b], LEVELS)
        lengths[a, b] = lengths[b, a] = 0.0
        label = connected_components(linked, directed=False)[1]
        a, b = np.nonzero((label[:, None] < label) & (lengths > 0))
        order = np.argsort(lengths[a, b], kind="stable")
        shortest = np.unique((label[a] * len(y) + label[b])[order], return_index=True)[1]
        a, b = (ends[order[np.sort(shortest)[: 2 * LINKED]]] for ends in (a, b))
    _, first, inverse = np.unique(label[nearest], return_index=True, return_inverse=True)
    return first[inverse]


def _spread_out(project: Projector, x: Array) -> tuple[list[int], Array]:
    """Up to LINKED points, each the farthest from those before, and every point's nearest one."""
    chosen: list[int] = []
    gap, nearest = np.full(len(x), np.inf), np.zeros(len(x), dtype=int)
    while len(chosen) < LINKED and gap.max() > 0:
        chosen.append(int(gap.argmax()))
        distance = project.distance(x, x[chosen[-1]])
        nearest[distance < gap] = len(chosen) - 1
        gap = np.minimum(gap, distance)
    return chosen, nearest


def _joined(project: Projector, a: Array, b: Array, levels: int) -> Array:
    """Whether solutions lie all the way between each a and b, as far as bisection can tell."""
    joined, pair = np.ones(len(a), dtype=bool), np.arange(len(a))
    for level in range(levels):
        # Not at a half, since solutions may be evenly spaced; and not always on the same side.
        middle, found = project(a + (0.47, 0.54)[level % 2] * (b - a))
        size = np.maximum(project.problem.unit(a), project.problem.unit(b))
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
