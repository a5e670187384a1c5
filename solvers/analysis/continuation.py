"""Pseudo-arclength continuation: following each curve of solutions from cell to cell.

`curves.py` defines cells, margins and faces. A step predicts along the tangent, and corrects in the
plane normal to it. If the prediction would leave the cell, the step ends on the face instead, and
the path goes on in a neighbouring cell. Three kinds of event are noted on the way:

- a *fold*, where p turns back: within a cell, on a face, or at a kink of F itself;
- a *bound*, where a variable reaches or leaves a bound and p goes on;
- a *crossing*, where another curve meets this one. Points of that curve become new seeds.

No fixed length of step suits every curve, so the curve sets it. A step is halved until p follows a
parabola along it, or else two folds may hide in it, and until the bordered matrix changes little,
or else two crossings may. Neither test depends on any units.

A *path* leads from a seed in one direction, and a *branch* is the two paths of one seed. Nothing
here is reported until `branches.py` has had it confirmed with the model's own F.
"""

from collections import deque
from collections.abc import Iterator
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from problems.arrays import Array
from problems.sampling import scatter
from solvers.analysis.curves import (
    FREE,
    LOWER,
    ON_FACE,
    SAME_POINT,
    UPPER,
    CurvePoint,
    Curves,
    axis_of_p,
)
from solvers.analysis.stability import ALL_EIGENVALUES, unstable_directions

# Lengths of steps, in the units of `Curves`.
LONGEST_STEP, SHORTEST_STEP = 0.025, 1e-9
FIRST_STEP = LONGEST_STEP / 4
SEED_STEP = LONGEST_STEP / 32  # from a crossing to a seed of the other branch
FINEST_STEP = 1e-7  # no shorter step is taken to look for events that hide in it
KINK_STEP = 3e-8  # a step so short that only a kink in F itself can make it fail
KINK_REACHES = (1e-6, 2e-5)  # how far past it we look, since differences smear it
GROWTH = 1.5  # of the step after a success; a failure halves it

# A step is refused if it may have jumped to another curve.
LONGEST_CORRECTION = 0.25  # as a share of the step
LEAST_COSINE = 0.985  # between the tangents at its ends: about 10 degrees
OFF_PARABOLA = 0.05  # the share of its greatest rate by which p may stray from a parabola
ROUND_OFF = 1e-12  # in p, as a share of its size or its unit
RESPONSE_FACTOR = 3  # by which the bordered matrix's response may change
FACES_TRIED = 4  # by one step, which may find that it has passed a nearer face

NEAR_FACE = 10 * ON_FACE  # margins below this vanish together with the one that was solved for
ALL_CELLS = 5  # the number of such margins up to which every neighbouring cell is tried
BLOCK_FLIPS = 10  # beyond that, attempts that flip all wrong margins before one at a time is tried
SINGULAR = 1e5  # a response of the bordered matrix, in units, that marks a crossing
SAME_START = 1e-7  # a distance at which two paths leave from the very same point
SAME_SHARE = 0.01  # of a short step: a point that is further from it is on another curve
SAME_EVENT = 1e-7  # likewise for two events
# A crossing is a singular point, and is located less precisely: to a share of its step, at worst.
CROSSING_SHARE, SAME_CROSSING = 0.1, 1e-3
TOO_COARSE = 100  # a factor in the unit of p that is worth beginning again for
RUNAWAY = 1e9  # times its extent and its scale: a variable this large is on its way to infinity
MOST_NODES, NODES_PER_VARIABLE = 20_000, 10  # of all paths together


class PathNode(NamedTuple):
    """What is kept of a point of a path."""

    y: Array
    cell: Array  # of the stretch that ends here
    stable: bool
    event: str = ""
    blur: float = SAME_EVENT  # the distance within which another event is the same one


class Continuation:
    """The branches found so far. `dynamic` marks the variables whose stability is judged."""

    def __init__(self, curves: Curves, dynamic: Array) -> None:
        self.curves, self.dynamic = curves, dynamic
        self.branches: list[list[PathNode]] = []
        self.lost_at: list[float] = []  # values of p beyond which a path could not be followed
        self.origins: list[Array] = []  # the point y from which each branch was followed
        self._paths: list[list[PathNode]] = []
        self._seeds: deque[CurvePoint] = deque()

    def explore(self, y: Array) -> None:
        """Add the branch through this solution and all that cross it, unless they are known."""
        first = self._seed(y)
        if first is not None:
            self._seeds.append(first)
        while self._seeds:
            seed = self._seeds.popleft()
            if self._is_known(seed):
                continue
            rays = rays_from(seed, self.curves)[:2]
            # The first path may close a loop, and then the second ray has been taken too.
            paths = [self._follow(ray) for ray in rays if not self._was_taken(ray)]
            branch = _joined(*paths) if paths else []
            if len(branch) > 1:
                self.branches.append(branch)
                self.origins.append(seed.y)

    def passes_through(self, y: Array) -> bool:
        """Whether this solution lies on a branch that has been followed."""
        point = self.curves.point(y, np.full(len(y) - 1, FREE))
        if point is not None and self._is_known(point):
            return True
        corrected = self._seed(y)
        return corrected is not None and self._is_known(corrected)

    def _seed(self, y: Array) -> CurvePoint | None:
        """Find the cell of an approximate solution, and correct it onto that cell's curve."""
        n = len(y) - 1
        point = self.curves.point(y, np.zeros(n, dtype=np.int8))
        if point is None:
            return None
        x, f, unit = y[:-1], point.f / point.row_sizes, point.unit[:-1]
        on_lower, on_upper = (x - point.lower) / unit < f, (x - point.upper) / unit > f
        cell = np.select([on_lower, on_upper], [LOWER, UPPER], FREE)
        cell = np.where(self.curves.parameter.base.equations, FREE, cell)
        cell = np.where(point.lower >= point.upper, np.where(f < 0, UPPER, LOWER), cell)
        point = point.in_cell(cell.astype(np.int8))
        # Holding p fails at a fold. An irregular direction does not.
        for d in (axis_of_p(n), axis_of_p(n) + scatter(n + 1) * point.unit):
            found = self.curves.on_plane(y, point, d)
            if found is not None and point.length(found.y - y) < LONGEST_STEP:
                return found
        return None

    # Following one path.

    def _follow(self, start: CurvePoint) -> list[PathNode]:
        """Follow a point's tangent until the range ends, or the path meets a known one."""
        point, h, unstable = start, FIRST_STEP, self._unstable(start)
        path = [PathNode(point.y, point.cell, not unstable)]
        self._paths.append(path)
        most_nodes = MOST_NODES + NODES_PER_VARIABLE * point.n - sum(map(len, self._paths))
        while h > SHORTEST_STEP and len(path) < most_nodes:
            new, is_on_face = self._step(point, h)
            if new is None or _may_hide_events(point, new):
                h = min(h, point.length(new.y - point.y) if new else h) / 2
                onward = self._past_kink(point) if h < KINK_STEP < 2 * h else None
                if onward is not None:
                    if onward.tangent[-1] * point.tangent[-1] < 0:
                        path[-1] = path[-1]._replace(event="fold", stable=False)
                    if self._is_known(onward):
                        return path
                    point, h, unstable = onward, FIRST_STEP, self._unstable(onward)
                    path.append(PathNode(point.y, point.cell, not unstable))
                continue

            closes_loop = len(path) > 3 and self._lies_on(start, path[-1].y, new.y, new.cell)
            if closes_loop:
                new = start
            unstable_before, unstable = unstable, self._unstable(new)
            path += self._events(point, new, abs(unstable - unstable_before))
            path.append(PathNode(new.y, new.cell, not unstable))
            point, h = new, min(GROWTH * h, LONGEST_STEP)
            if closes_loop or self._is_at_end(point):
                return path
            if is_on_face:
                onward = self._cross_face(point, path)
                if onward is None:
                    return path
                point, unstable = onward, self._unstable(onward)
        self.lost_at.append(float(point.y[-1]))
        return path

    def _unstable(self, point: CurvePoint) -> int:
        return unstable_directions(point, self.dynamic)

    def _is_at_end(self, point: CurvePoint) -> bool:
        """Whether the path is leaving the range of p, or is on its way to infinity."""
        at_end = point.margins(self.curves.ends)[-2:] < ON_FACE
        outward = point.margin_rates(point.tangent)[-2:] <= 0
        usual = np.maximum(self.curves.extent[:-1], self.curves.parameter.base.scale)
        runs_away = np.abs(point.y[:-1]) > RUNAWAY * usual
        return bool((at_end & outward).any() or runs_away.any())

    def _step(self, point: CurvePoint, h: float) -> tuple[CurvePoint | None, bool]:
        """Go at most h onward. Return the new point, or None, and whether it is on a face."""
        curves, tangent = self.curves, point.tangent
        margins, rates = np.maximum(point.margins(curves.ends), 0), point.margin_rates(tangent)
        to_face = np.where((rates < -ON_FACE) & (margins > ON_FACE), margins / -rates, np.inf)
        guess = point.y + min(h, to_face.min()) * tangent
        is_on_face = bool(to_face.min() <= h)
        if is_on_face:
            new = curves.on_face(guess, point.cell, int(to_face.argmin()))
        else:
            new = curves.on_plane(guess, point, tangent)

        for _ in range(FACES_TRIED):
            if new is None or point.length(new.y - guess) > LONGEST_CORRECTION * h:
                break
            after = new.margins(curves.ends)
            if after.min() >= -ON_FACE:
                cosine = point.dot(new.tangent, tangent) / point.length(new.tangent)
                if not (cosine > LEAST_COSINE and point.dot(new.y - point.y, tangent) > 0):
                    break
                return new, is_on_face or bool(new.leaving(curves.ends, ON_FACE).any())
            # The step has left the cell. Go back to the first face that its chord crosses.
            shares = np.where(after < -ON_FACE, margins / (margins - after), np.inf)
            guess = point.y + shares.min() * (new.y - point.y)
            new, is_on_face = curves.on_face(guess, point.cell, int(shares.argmin())), True
        return None, False

    def _past_kink(self, point: CurvePoint) -> CurvePoint | None:
        """Return a point past a kink of F, such as abs makes. The new tangent shows just beyond."""
        for reach in KINK_REACHES:
            beyond = self.curves.point(point.y + reach * point.tangent, point.cell)
            ray = beyond and beyond.along(_tilted_border(point, 0.1))
            if ray is None:
                continue
            for tangent in (ray.tangent, -ray.tangent):
                guess = point.y + 100 * reach * tangent
                new = self.curves.on_plane(guess, ray, tangent)
                leads_back = point.length(tangent + point.tangent) < 1e-3
                if new is not None and point.length(new.y - guess) < 10 * reach and not leads_back:
                    return new if new.margins(self.curves.ends).min() >= -ON_FACE else None
        return None

    def _cross_face(self, point: CurvePoint, path: list[PathNode]) -> CurvePoint | None:
        """Mark the event at the path's end, and return the straightest way on, if it is new.

        Any further ways on become seeds.
        """
        rays = [ray for ray in rays_from(point, self.curves) if (ray.cell != point.cell).any()]
        rays.sort(key=lambda ray: -point.dot(ray.tangent, point.tangent))
        for ray in rays[1:]:
            seed, _ = self._step(ray, SEED_STEP)
            if seed is not None:
                self._seeds.append(seed)
        if len(rays) > 1:
            event = "crossing"
        elif rays and rays[0].tangent[-1] * point.tangent[-1] <= 0:
            event = "fold"
        else:
            event = "bound"
        path[-1] = path[-1]._replace(event=event, stable=path[-1].stable and event == "bound")
        # A curve may well end where the variable of an equation reaches its bound.
        if not rays and not self.curves.parameter.base.equations.any():
            self.lost_at.append(float(point.y[-1]))
        return rays[0] if rays and not self._was_taken(rays[0]) else None

    # Events within a cell.

    def _events(self, a: CurvePoint, b: CurvePoint, stability_change: int) -> list[PathNode]:
        """Return the crossing and the fold in the step from a to b, if any, in their order."""
        events = []
        crossing = self._crossing(a, b, stability_change)
        if crossing is not None:
            step = a.length(b.y - a.y)
            blur = float(np.clip(CROSSING_SHARE * step, SAME_EVENT, SAME_CROSSING))
            events.append(PathNode(crossing.y, crossing.cell, False, "crossing", blur))
            self._seeds.extend(self._seeds_around(crossing, step))
        rate_a, rate_b = a.tangent[-1], b.tangent[-1]
        if rate_a * rate_b < 0 and max(abs(rate_a), abs(rate_b)) > ON_FACE * a.unit[-1]:
            fold = self.curves.bisect(a, b, lambda point: point.tangent[-1] > 0)
            # The side branch of a pitchfork turns back at the crossing itself. That is one event.
            if crossing is None or a.length(fold.y - crossing.y) > 100 * SAME_POINT:
                events.append(PathNode(fold.y, fold.cell, False, "fold"))
        return sorted(events, key=lambda node: a.length(node.y - a.y))

    def _crossing(self, a: CurvePoint, b: CurvePoint, stability_change: int) -> CurvePoint | None:
        """Locate a crossing between a and b by the sign of the bordered determinant.

        That sign misses two eigenvalues that pass 0 together, but the stability changes by 2. So it
        does at the onset of oscillation, where however the matrix is not singular.
        """
        if a.orientation != b.orientation:
            return self.curves.bisect(a, b, lambda point: point.orientation)
        if stability_change > 1 and a.n <= ALL_EIGENVALUES:
            middle = self.curves.bisect(a, b, self._unstable)
            response = middle.factors.solve(np.append(middle.row_sizes, 0) * scatter(a.n + 1))
            if np.abs(response / a.unit).max() > SINGULAR:
                return middle
        return None

    def _seeds_around(self, crossing: CurvePoint, step: float) -> Iterator[CurvePoint]:
        """Yield points of the other curves, which leave along the bordered matrix's null space.

        The matrix is nearly singular, so almost any right-hand side gives a direction in it.
        """
        sizes = np.where(crossing.cell == FREE, crossing.row_sizes, 0.0)
        for mixture in scatter(3 * crossing.n).reshape(3, crossing.n) - 0.5:
            d = crossing.factors.solve(np.append(mixture * sizes, 0))
            for side in (1, -1):
                for h in (LONGEST_STEP / 2, SEED_STEP, step / 32):
                    guess = crossing.y + side * h * d / crossing.length(d)
                    point = self.curves.on_plane(guess, crossing, d)
                    if point is None or not crossing.length(point.y - guess) < 8 * h:
                        continue
                    if point.margins(self.curves.ends).min() > 0:
                        yield point
                        break

    # What has been followed already.

    def _stretches(self) -> Iterator[tuple[PathNode, PathNode]]:
        for path in self._paths:
            yield from pairwise(path)

    def _was_taken(self, ray: CurvePoint) -> bool:
        """Whether some path has already left this point in this direction, or arrived from it."""
        for a, b in self._stretches():
            for here, there in ((a, b), (b, a)):
                if (
                    abs(here.y[-1] - ray.y[-1]) <= SAME_POINT * ray.unit[-1]  # the quick test first
                    and ray.length(here.y - ray.y) <= SAME_START
                    and (b.cell == ray.cell).all()
                    and ray.dot(there.y - here.y, ray.tangent) > 0
                ):
                    return True
        return False

    def _is_known(self, point: CurvePoint) -> bool:
        return any(self._lies_on(point, a.y, b.y, b.cell) for a, b in self._stretches())

    def _lies_on(self, point: CurvePoint, a: Array, b: Array, cell: Array) -> bool:
        """Whether the point is on the stretch of curve from a to b, which lies in this cell."""
        slack = LONGEST_STEP * point.unit[-1]
        if not min(a[-1], b[-1]) - slack <= point.y[-1] <= max(a[-1], b[-1]) + slack:
            return False
        chord = b - a
        share = point.dot(point.y - a, chord) / (point.dot(chord, chord) + 1e-300)
        foot = a + np.clip(share, 0, 1) * chord
        distance = point.length(point.y - foot)
        same = np.clip(SAME_SHARE * point.length(chord), ON_FACE, SAME_POINT)
        if distance <= same:
            return True
        if distance > 0.1 * point.length(chord) + same:  # no accepted step bulges so far
            return False
        # Go from the chord to the stretch's own curve, and along that to the plane of the point.
        on_curve = self.curves.on_plane(foot, point.in_cell(cell), chord)
        if on_curve is None:
            return False
        normal = point.normal(chord)
        beside = self.curves.corrected(
            on_curve.y, cell, lambda other: (normal @ (other.y - point.y), normal)
        )
        return beside is not None and point.length(beside.y - point.y) < same


def follow_seeds(curves: Curves, dynamic: Array, seeds: Array) -> Continuation:
    """Follow the branches through these solutions y, and all that cross them.

    A crossing branch may show that the unit of p was far too coarse. Then all is done again.
    """
    while True:
        continuation = Continuation(curves, dynamic)
        for seed in seeds:
            continuation.explore(seed)
        finer = curves.least_change_in_p(continuation.origins)
        if finer * TOO_COARSE > curves.least_unit[-1]:
            return continuation
        curves.least_unit[-1] = finer


def _may_hide_events(a: CurvePoint, b: CurvePoint) -> bool:
    """Whether the step from a to b is too long to show that no two events cancel within it."""
    chord = b.y - a.y
    if a.length(chord) < 2 * FINEST_STEP:
        return False
    # What p would gain over the step at the rate of each end. On a parabola it gains their mean.
    gains = [end.tangent[-1] * a.dot(chord, chord) / a.dot(end.tangent, chord) for end in (a, b)]
    noise = ROUND_OFF * max(abs(a.y[-1]), a.unit[-1])
    if abs(chord[-1] - np.mean(gains)) > OFF_PARABOLA * np.abs(gains).max() + noise:
        return True
    if a.orientation != b.orientation:
        return False  # the response has passed through infinity, at a crossing that shows
    responses = [a.length(end.response(a.row_sizes)) for end in (a, b)]
    return max(responses) > RESPONSE_FACTOR * min(responses)


def _joined(forward: list[PathNode], backward: list[PathNode] | None = None) -> list[PathNode]:
    """Join the two paths of one seed. Reversing a path moves each cell to its stretch's new end."""
    if backward is None:
        return forward
    shifted = [a._replace(cell=b.cell) for a, b in pairwise(backward)]
    return [backward[-1], *reversed(shifted), *forward[1:]]


def rays_from(point: CurvePoint, curves: Curves) -> list[CurvePoint]:
    """Return a point's *rays*: copies of it, with the cell and tangent of each curve that leaves.

    Within a cell there are two. Where margins vanish, each of them may be flipped, so that its
    variable is freed or held. A direction in the cell that results is a ray if no vanishing margin
    becomes negative along it.
    """
    vanishing = np.flatnonzero(point.margins(curves.ends)[: 2 * point.n] <= NEAR_FACE)
    vanishing = vanishing[~curves.parameter.base.equations[vanishing % point.n]]
    if len(vanishing) > ALL_CELLS:
        return _rays_by_pivoting(point, vanishing, curves.ends)
    rays: list[CurvePoint] = []
    for count in range(len(vanishing) + 1):
        for flipped in combinations(vanishing, count):
            for ray, violated in _directions(point, np.array(flipped, int), curves.ends):
                is_new = all(point.length(ray.tangent - old.tangent) > SAME_POINT for old in rays)
                if is_new and not violated.any():
                    rays.append(ray)
    return rays


def _rays_by_pivoting(point: CurvePoint, vanishing: Array, ends: Array) -> list[CurvePoint]:
    """Find one cell that leads on, among too many to try, by flipping the margins that go wrong."""
    flipped = vanishing[:0]
    for attempt in range(4 * len(vanishing)):
        directions = _directions(point, flipped, ends)
        # In the point's own cell, the second direction leads back.
        onward = directions if len(flipped) else directions[:1]
        rays = [ray for ray, violated in onward if not violated.any()]
        if rays or not directions:
            return rays
        wrong = np.intersect1d(np.flatnonzero(directions[0][1]), vanishing)
        if not len(wrong):
            break
        flipped = np.setxor1d(flipped, wrong if attempt < BLOCK_FLIPS else wrong[:1])
    return []


def _directions(point: CurvePoint, flipped: Array, ends: Array) -> list[tuple[CurvePoint, Array]]:
    """Return both directions of the curve in the cell beyond these margins, or none if singular.

    With each comes a mask of the margins that it would make negative at once.
    """
    n, cell = point.n, point.cell.copy()
    variables = flipped % n
    cell[variables] = np.where(cell[variables] == FREE, np.where(flipped < n, LOWER, UPPER), FREE)
    neighbour = point.in_cell(cell)
    if len(flipped) == 1:
        ray = neighbour.along(neighbour.margin_gradient(int(flipped[0])))
    else:
        ray = neighbour.along(_tilted_border(point, 1e-3))
    if ray is None:
        return []
    return [(way, way.leaving(ends, NEAR_FACE)) for way in (ray, ray.reversed())]


def _tilted_border(point: CurvePoint, tilt: float) -> Array:
    """Return the tangent's border, tilted irregularly, so that it also serves at a right angle."""
    return point.normal(point.tangent) + tilt * point.normal(scatter(point.n + 1) * point.unit)
