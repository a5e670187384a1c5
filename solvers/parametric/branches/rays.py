"""Where several cells meet: in which of them the solutions go on."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from problems.arrays import Array
from problems.sampling import scatter
from solvers.parametric.branches.cells import FREE, LOWER, ON, SAME, UPPER, Curves, Point

ALL_CELLS = 5  # margins that vanish together, up to which every cell is tried


def leaving(curves: Curves, point: Point) -> list[Point]:
    """The directions in which curves leave a point, each in its own cell."""
    n, ends = len(point.f), curves.ends
    zero = np.flatnonzero(point.margins(ends)[: 2 * n] <= 10 * ON)
    zero = zero[~curves.varied.base.equations[zero % n]]

    def entering(flipped: Array) -> Iterator[tuple[Point, Array]]:
        """Both directions in a neighbouring cell, and the margins that each would violate."""
        cell, i = point.cell.copy(), flipped % n
        cell[i] = np.where(cell[i] == FREE, np.where(flipped < n, LOWER, UPPER), FREE)
        other = point.within(cell)
        border = point.normal(point.tangent) + 1e-3 * point.normal(scatter(n + 1) * point.unit)
        if len(flipped) == 1:
            border = other.gradient(int(flipped[0]))
        if (ray := other.directed(other.factorised(border))) is not None:
            for way in (ray, replace(ray, tangent=-ray.tangent, turn=-ray.turn)):
                yield way, (way.margins(ends) <= 10 * ON) & (way.rates(way.tangent) < -ON)

    if len(zero) <= ALL_CELLS:
        subsets = (np.array(s, int) for k in range(len(zero) + 1) for s in combinations(zero, k))
        rays: list[Point] = []
        for ray in (way for s in subsets for way, bad in entering(s) if not bad.any()):
            if all(point.length(ray.tangent - other.tangent) > SAME for other in rays):
                rays.append(ray)
        return rays
    flipped = zero[:0]
    for attempt in range(4 * len(zero)):  # flip all that go wrong, and later one at a time
        ways = list(entering(flipped))
        if good := [
            way for way, bad in ways if not bad.any() and (len(flipped) or bad is ways[0][1])
        ]:
            return good
        if not ways or not len(wrong := np.intersect1d(np.flatnonzero(ways[0][1]), zero)):
            break
        flipped = np.setxor1d(flipped, wrong if attempt < 10 else wrong[:1])
    return []
