"""Following each curve from cell to cell, and finding what happens on the way."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from problems.arrays import Array
from problems.sampling import scatter
from solvers.parametric.branches.cells import FREE, LOWER, ON, SAME, UPPER, Curves, Point
from solvers.parametric.branches.rays import leaving
from solvers.parametric.branches.stability import DENSE, unstable

LONGEST, SHORTEST = 0.025, 1e-9  # steps; the range of p has length 1
STRAIGHT = 0.985  # the least cosine between the tangents at the ends of a step
KINK = 3e-8  # a step that only a kink in F itself can spoil
RUNAWAY = 1e9  # times its least unit, at which a variable counts as infinite
MOST_POINTS = 20_000  # in all, and 10 more for each variable


class Node(NamedTuple):
    y: Array
    cell: Array  # that of the stretch which ends here
    stable: bool
    event: str = ""


@dataclass
class Tracer:
    curves: Curves
    dynamic: Array
    paths: list[list[Node]] = field(default_factory=list)  # each from a seed, in one direction
    branches: list[list[Node]] = field(default_factory=list)
    seeds: deque[Point] = field(default_factory=deque)
    broken: list[float] = field(default_factory=list)  # values of p at which a branch was lost

    def explore(self, y: Array) -> None:
        """The branch through this solution, and all that cross it, unless they are known."""
        if (seed := self._seed(y)) is not None:
            self.seeds.append(seed)
        while self.seeds:
            if not self._known(seed := self.seeds.popleft()):
                halves = [
                    self._path(ray)
                    for ray in leaving(self.curves, seed)[:2]
                    if not self._traced(ray)
                ]
                if len(whole := _joined(*halves) if halves else []) > 1:
                    self.branches.append(whole)

    def _seed(self, y: Array) -> Point | None:
        n = len(y) - 1
        if (point := self.curves.point(y, np.zeros(n, dtype=np.int8))) is None:
            return None
        x, f, unit = y[:-1], point.f / point.sizes, point.unit[:-1]
        cell = np.where(
            (x - point.lower) / unit < f, LOWER, np.where((x - point.upper) / unit > f, UPPER, FREE)
        )
        cell = np.where(self.curves.varied.base.equations, FREE, cell)
        cell = np.where(point.lower >= point.upper, np.where(f < 0, UPPER, LOWER), cell)
        point, along = point.within(cell.astype(np.int8)), np.eye(1, n + 1, n)[0]
        for d in (along, along + scatter(n + 1) * point.unit):  # the second, at a fold
            if (found := self.curves.across(y, point, d)) and point.length(found.y - y) < LONGEST:
                return found
        return None

    def _path(self, point: Point) -> list[Node]:
        """From a point with a tangent, until the range ends or a known stretch begins."""
        h, count, first = LONGEST / 4, unstable(point, self.dynamic), point
        self.paths.append(path := [Node(point.y, point.cell, not count)])
        most = MOST_POINTS + 10 * len(point.f) - sum(map(len, self.paths))
        while h > SHORTEST and len(path) < most:
            if (found := self._step(point, h)) is None:
                h /= 2
                if h < KINK < 2 * h and (onward := self._past_kink(point)):
                    back = onward.tangent[-1] * point.tangent[-1] < 0
                    path[-1] = path[-1]._replace(event="fold", stable=False) if back else path[-1]
                    if self._known(onward):
                        return path
                    point, h, count = onward, LONGEST / 4, unstable(onward, self.dynamic)
                    path.append(Node(point.y, point.cell, not count))
                continue
            new, margin = found
            if closed := len(path) > 3 and self._lies_on(
                first, path[-1].y, Node(new.y, new.cell, False)
            ):
                new = first
            before, count = count, unstable(new, self.dynamic)
            path += self._events(point, new, abs(count - before) > 1)
            path.append(Node(new.y, new.cell, not count))
            point, h = new, min(1.5 * h, LONGEST)
            if closed or self._ends(point):
                return path
            if margin is not None:
                if (onward := self._turned(point, path)) is None:
                    return path
                point, count = onward, unstable(onward, self.dynamic)
        self.broken.append(float(point.y[-1]))
        return path

    def _ends(self, point: Point) -> bool:
        """At an end of the range, or on its way to infinity."""
        outward = (point.margins(self.curves.ends)[-2:] < ON) & (
            point.rates(point.tangent)[-2:] <= 0
        )
        return bool(outward.any() or (np.abs(point.y[:-1]) > RUNAWAY * self.curves.floor).any())

    def _step(self, point: Point, h: float) -> tuple[Point, int | None] | None:
        """At most h onward, or to the face of the cell, with the margin that vanishes there."""
        curves, t = self.curves, point.tangent
        margins, rates = np.maximum(point.margins(curves.ends), 0), point.rates(t)
        reach = np.where((rates < -ON) & (margins > ON), margins / -rates, np.inf)
        margin = int(reach.argmin()) if reach.min() <= h else None
        guess = point.y + min(h, reach.min()) * t
        new = (
            curves.across(guess, point, t)
            if margin is None
            else curves.on_face(guess, point.cell, margin)
        )
        for _ in range(4):
            if new is None or point.length(new.y - guess) > 0.25 * h:
                return None
            after = new.margins(curves.ends)
            if after.min() >= -ON:
                cosine = (
                    (new.tangent * point.weights) @ (t * point.weights) / point.length(new.tangent)
                )
                ahead = ((new.y - point.y) * point.weights) @ (t * point.weights) > 0
                if (
                    margin is None
                    and (arrived := (after <= ON) & (new.rates(new.tangent) < -ON)).any()
                ):
                    margin = int(arrived.argmax())
                return (new, margin) if cosine > STRAIGHT and ahead else None
            shares = np.where(after < -ON, margins / (margins - after), np.inf)
            margin, guess = int(shares.argmin()), point.y + shares.min() * (new.y - point.y)
            new = curves.on_face(guess, point.cell, margin)
        return None

    def _past_kink(self, point: Point) -> Point | None:
        """Where abs or max turns the curve, its new tangent shows just beyond."""
        if (beyond := self.curves.point(point.y + 30 * KINK * point.tangent, point.cell)) is None:
            return None
        border = point.normal(point.tangent) + 0.1 * point.normal(
            scatter(len(point.y)) * point.unit
        )
        if (ray := beyond.directed(beyond.factorised(border))) is None:
            return None
        for t in (ray.tangent, -ray.tangent):
            new = self.curves.across(guess := point.y + 10 * SAME * t, ray, t)
            if (
                new
                and point.length(new.y - guess) < SAME
                and point.length(t + point.tangent) > 1e-3
            ):
                return new if new.margins(self.curves.ends).min() >= -ON else None
        return None

    def _events(self, a: Point, b: Point, jumped: bool) -> list[Node]:
        """Within one step. The determinant misses two eigenvalues that have `jumped` over 0."""
        curves, found = self.curves, []
        if a.turn != b.turn:
            found.append((curves.between(a, b, lambda point: point.turn), "crossing"))
        elif jumped and len(a.f) <= DENSE:
            middle = curves.between(a, b, lambda point: unstable(point, self.dynamic))
            if (
                np.abs(
                    middle.factors.solve(np.append(middle.sizes, 0) * scatter(len(a.y))) / a.unit
                ).max()
                > 1e5
            ):
                found.append((middle, "crossing"))
        for crossing, _ in found:
            self.seeds.extend(self._switched(crossing))
        if (
            a.tangent[-1] * b.tangent[-1] < 0
            and max(abs(a.tangent[-1]), abs(b.tangent[-1])) > ON * a.unit[-1]
        ):
            fold = curves.between(a, b, lambda point: point.tangent[-1] > 0)
            if all(a.length(fold.y - other.y) > 100 * SAME for other, _ in found):
                found.append((fold, "fold"))
        found.sort(key=lambda event: a.length(event[0].y - a.y))
        return [Node(point.y, point.cell, False, kind) for point, kind in found]

    def _switched(self, crossing: Point) -> Iterator[Point]:
        """Points of the other branches, which leave along the bordered matrix's null space."""
        n = len(crossing.f)
        for mixture in scatter(3 * n).reshape(3, n) - 0.5:
            rows = np.where(crossing.cell == FREE, crossing.sizes, 0.0)
            d = crossing.factors.solve(np.append(mixture * rows, 0))
            for side in (1, -1):
                for h in (LONGEST / 2, LONGEST / 32):
                    guess = crossing.y + side * h * d / crossing.length(d)
                    point = self.curves.across(guess, crossing, d)
                    near = point is not None and crossing.length(point.y - guess) < 8 * h
                    if point is not None and near and point.margins(self.curves.ends).min() > 0:
                        yield point
                        break

    def _turned(self, point: Point, path: list[Node]) -> Point | None:
        """The way on from a face. Any further ways become seeds."""
        rays = [ray for ray in leaving(self.curves, point) if (ray.cell != point.cell).any()]
        rays.sort(key=lambda ray: -(ray.tangent * point.weights) @ (point.tangent * point.weights))
        for ray in rays[1:]:
            if found := self._step(ray, LONGEST / 32):
                self.seeds.append(found[0])
        back = bool(rays) and rays[0].tangent[-1] * point.tangent[-1] <= 0
        kind = "crossing" if len(rays) > 1 else "fold" if back else "bound"
        path[-1] = path[-1]._replace(event=kind, stable=path[-1].stable and kind == "bound")
        if not rays and not self.curves.varied.base.equations.any():
            self.broken.append(float(point.y[-1]))
        return rays[0] if rays and not self._traced(rays[0]) else None

    def _traced(self, ray: Point) -> bool:
        """Whether some path has already left this point this way, or has come by it."""
        for path in self.paths:
            for a, b in pairwise(path):
                for here, there in ((a, b), (b, a)):
                    close = abs(here.y[-1] - ray.y[-1]) <= SAME * ray.unit[-1]
                    if not close or ray.length(here.y - ray.y) > 1e-7 or (b.cell != ray.cell).any():
                        continue
                    if ((there.y - here.y) * ray.weights) @ (ray.tangent * ray.weights) > 0:
                        return True
        return False

    def _known(self, point: Point) -> bool:
        return any(self._lies_on(point, a.y, b) for path in self.paths for a, b in pairwise(path))

    def _lies_on(self, point: Point, a: Array, b: Node) -> bool:
        """Whether it is on the stretch from a to b."""
        slack = LONGEST * point.unit[-1]
        if not min(a[-1], b.y[-1]) - slack <= point.y[-1] <= max(a[-1], b.y[-1]) + slack:
            return False
        chord, offset = (b.y - a) * point.weights, (point.y - a) * point.weights
        foot = a + np.clip(offset @ chord / (chord @ chord + 1e-300), 0, 1) * (b.y - a)
        if (distance := point.length(point.y - foot)) > 0.1 * np.linalg.norm(chord) + SAME:
            return False
        own = self.curves.across(foot, point.within(b.cell), b.y - a) if distance > SAME else point
        if own is not None and own is not point:
            normal = point.normal(b.y - a)
            own = self.curves.corrected(
                own.y, b.cell, lambda at: (normal @ (at.y - point.y), normal)
            )
        return own is not None and point.length(own.y - point.y) < SAME


def _joined(forward: list[Node], backward: list[Node] | None = None) -> list[Node]:
    """Two paths from one seed, as one."""
    if backward is None:
        return forward
    turned = [a._replace(cell=b.cell) for a, b in pairwise(backward)]
    return [backward[-1], *reversed(turned), *forward[1:]]
