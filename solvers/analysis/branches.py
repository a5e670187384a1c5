"""`follow`: every branch of solutions over the range of one parameter.

It has three stages. `find_all` looks for solutions at a few values of the parameter. From each of
these seeds, `Continuation` follows a curve. Lastly every point of the curves is solved as a
scenario of the model, from that very point, so that only what the verdict accepts is reported.
"""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import InputError
from problems.free_parameters import FreeParameters
from problems.problem import Problem
from problems.validation import numbers
from solvers import display
from solvers.analysis.continuation import Continuation, PathNode
from solvers.analysis.curves import SAME_POINT, Curves, axis_of_p
from solvers.analysis.find_all import find_all
from solvers.analysis.scenarios import ScenarioRuns, ScenarioSolver
from solvers.analysis.stability import unstable_directions
from solvers.methods.registry import DEFAULT, named
from solvers.running import resolve_method

# Shares of the range. They avoid round values, at which models tend to be singular.
BASE_SHARE, FIRST_SHARE, LAST_SHARE = 0.4871, 0.0013, 0.9981
MOST_SAMPLES = 10_000
LARGE = 60  # variables, beyond which the search for seeds is much shorter
NEGLIGIBLE = 1e-6  # of a variable's scale: seeds that are all smaller say nothing of its size
CONFIRMING_STEPS = 3  # Newton steps in which a point of a curve must satisfy the verdict

# Distances, in the units of `Curves`, within which two events are one. A crossing is a singular
# point, and so it is located less precisely.
SAME_EVENT, SAME_CROSSING = 1e-7, 1e-3
SAME_VALUE = 1e-12  # of the range: values of the parameter that differ only by round-off
BISECTIONS_TO_VALUE = 14  # they bring a point near enough for Newton's method, even beside a fold


@dataclass(frozen=True)
class _SeedSearch:
    samples: int  # values of the parameter
    starts: int  # random ones at each value, beside the model's own
    max_iterations: int
    max_runs: int


SMALL_SEARCH, LARGE_SEARCH = _SeedSearch(9, 32, 150, 600), _SeedSearch(3, 0, 60, 12)


@dataclass(frozen=True, eq=False)
class Event:
    """Something that happens to a branch at one value of the parameter."""

    kind: str  # "fold", "bound" or "crossing"
    value: float
    x: Array = field(repr=False)


@dataclass(frozen=True, eq=False)
class Points:
    """Solutions: those along one branch, or those of all branches at one value."""

    values: Array  # of the parameter, (points,)
    x: Array  # (points, n)
    stable: Array
    kinds: Array  # of the event at each point, or ""

    def __len__(self) -> int:
        return len(self.values)


def follow(
    model: Any,
    parameter: str,
    interval: tuple[float, float],
    x0: Any = None,
    *,
    dynamic: str | Iterable[str] | None = None,
    params: Mapping[str, Any] | None = None,
    samples: int | None = None,
    method: str = DEFAULT,
    preset: str = "default",
    **options: Any,
) -> "Branches":
    """Find every branch of solutions over a parameter's range, with its events and its stability.

    Branches are looked for at `samples` values, by `find_all`, from `x0` if it is given. `dynamic`
    names the variables or blocks that move as x' = -F(x), while the others adjust at once; by
    default all move. `params` sets the other parameters, and other keywords are as for `solve`.
    """
    resolve_method(method, preset, options)  # to check them, and warn, before any work
    ends = np.sort(numbers(interval, "the interval").ravel())
    if len(ends) != 2 or not -np.inf < ends[0] < ends[1] < np.inf:
        raise InputError(f"the range of {parameter} needs two different, finite ends")
    if samples is not None and not (isinstance(samples, int) and 2 <= samples <= MOST_SAMPLES):
        raise InputError(
            f"samples must be a whole number from 2 to {MOST_SAMPLES:,}, not {samples!r}"
        )
    base_value = float(ends[0] + BASE_SHARE * np.ptp(ends))
    free = FreeParameters(model, [parameter], params, guesses={parameter: base_value})
    problem = free.base
    if not problem.n:
        raise InputError(f"{problem.name} has no variables")
    is_dynamic = _dynamic_mask(problem, dynamic)

    seeds = _seeds(free, ends, samples, x0, options | {"method": method, "preset": preset})
    sizes = np.abs(seeds[:, :-1]).max(axis=0, initial=0)
    least_unit = np.where(sizes > NEGLIGIBLE * problem.scale, sizes, problem.scale)
    continuation = Continuation(Curves(free, ends, least_unit), is_dynamic)
    with np.errstate(all="ignore"), free.model.building():
        for seed in seeds:
            continuation.explore(seed)
    if continuation.lost_at:
        where = ", ".join(f"{value:.6g}" for value in continuation.lost_at[:8])
        warnings.warn(f"a branch could not be followed beyond {parameter} = {where}", stacklevel=2)
    elif not continuation.branches:
        warnings.warn("no isolated solution was found to follow", stacklevel=2)

    confirming = {name: options[name] for name in options if name in ("tol", "rtol", "strict")}
    confirming |= {"max_iterations": CONFIRMING_STEPS, "history": "none", "progress": False}
    solver = ScenarioSolver(free.model, named("semismooth"), preset, confirming)
    return Branches(continuation, solver)


def _dynamic_mask(problem: Problem, names: str | Iterable[str] | None) -> Array:
    mask = np.full(problem.n, names is None)
    for name in [names] if isinstance(names, str) else names or ():
        try:
            mask[problem.select(np.arange(problem.n), name)] = True
        except KeyError as error:
            raise InputError(f"in dynamic, {error.args[0]}") from None
    return mask


def _seeds(
    free: FreeParameters, ends: Array, samples: int | None, x0: Any, options: dict[str, Any]
) -> Array:
    """Return the isolated solutions y = (x, p) at the samples, from the middle of the range out."""
    search = LARGE_SEARCH if free.base.n > LARGE else SMALL_SEARCH
    settings: dict[str, Any] = {
        "max_iterations": search.max_iterations,
        "max_runs": search.max_runs,
        "progress": False,
    }
    settings |= {name: value for name, value in options.items() if value is not None}
    starts = search.starts if x0 is None else free.base.checked_starts(x0, "x0")
    shares = np.linspace(FIRST_SHARE, LAST_SHARE, samples or search.samples)
    seeds = []
    for share in shares[np.argsort(np.abs(shares - 0.5))]:
        p = np.array([ends[0] + np.ptp(ends) * share])
        try:
            problem = free.problem(p)
        except ValueError:  # the model rejects this value
            continue
        found = find_all(problem, starts, **settings)
        seeds += [np.append(x, p) for x in found.x[found.isolated]]
    return np.reshape(seeds, (-1, free.base.n + 1))


class Branches:
    """A sequence of `Points`, one for each branch. `events` lists their events by value."""

    def __init__(self, continuation: Continuation, solver: ScenarioSolver) -> None:
        self._curves, self._dynamic = continuation.curves, continuation.dynamic
        self._nodes, self._solver = continuation.branches, solver
        free = self._curves.parameter
        self.parameter, self.problem = free.titles[0], free.base
        self.derivatives = free.source(free.p)
        self.branches = [points for points in map(self._confirmed, self._nodes) if len(points)]
        self.events = self._distinct_events()

    def __len__(self) -> int:
        return len(self.branches)

    def __iter__(self) -> Iterator[Points]:
        return iter(self.branches)

    def __getitem__(self, i: int) -> Points:
        return self.branches[i]

    def __repr__(self) -> str:
        events = ", ".join(f"{event.kind} at {event.value:.6g}" for event in self.events[:12])
        about = f"{len(self)} over {self.parameter}: {events or 'no events'}"
        return f"Branches({self.problem.name!r}, {about})"

    def at(self, value: float) -> Points:
        """Return every branch's solutions at this value of the parameter."""
        low, high = self._curves.ends
        if not low <= value <= high:
            raise InputError(f"{self.parameter} was followed from {low:g} to {high:g}")
        with np.errstate(all="ignore"), self._solver.model.building():
            found = [self._node_at(value, a, b) for path in self._nodes for a, b in pairwise(path)]
        nodes = [node for node in found if node is not None]
        kept = self._distinct([node.y for node in nodes], [SAME_POINT] * len(nodes))
        ordered = sorted((nodes[i] for i in kept), key=lambda node: node.y.round(6).tolist())
        return self._confirmed(ordered)

    def rows(self) -> tuple[list[str], list[list[Any]]]:
        """Return a table of all points: its header, and a list of values for each point."""
        header = ["branch", self.parameter, "stable", "event", *self.problem.names]
        table = []
        for number, branch in enumerate(self, 1):
            columns = branch.values, branch.stable, branch.kinds, branch.x
            for value, stable, kind, x in zip(*columns, strict=True):
                table.append([number, float(value), bool(stable), str(kind), *x.tolist()])
        return header, table

    def to_frame(self) -> Any:
        """Return that table as a pandas DataFrame."""
        header, table = self.rows()
        return display.table(dict(enumerate(table)), header)

    def _node_at(self, value: float, a: PathNode, b: PathNode) -> PathNode | None:
        """Return the point of the stretch from a to b at which the parameter has this value."""
        curves = self._curves
        for end in (a, b):
            if abs(end.y[-1] - value) <= SAME_VALUE * (curves.ends[1] - curves.ends[0]):
                return end._replace(y=np.append(end.y[:-1], value))
        if not min(a.y[-1], b.y[-1]) < value < max(a.y[-1], b.y[-1]):
            return None
        first, last = curves.point(a.y, b.cell), curves.point(b.y, b.cell)
        if first is None or last is None:
            return None
        near = curves.bisect(first, last, lambda point: point.y[-1] < value, BISECTIONS_TO_VALUE)
        guess = np.append(near.y[:-1], value)
        point = curves.on_plane(guess, first, axis_of_p(first.n)) or curves.point(guess, b.cell)
        if point is None:
            return None
        stable = not unstable_directions(point, self._dynamic)
        return PathNode(np.append(point.y[:-1], value), b.cell, stable)

    def _distinct_events(self) -> list[Event]:
        """Return each event once, even if it is on several branches. Crossings take priority."""
        events = [
            Event(str(branch.kinds[i]), float(branch.values[i]), branch.x[i])
            for branch in self.branches
            for i in np.flatnonzero(branch.kinds != "")
        ]
        events.sort(key=lambda event: event.kind != "crossing")
        kept = self._distinct(
            [np.append(event.x, event.value) for event in events],
            [SAME_CROSSING if event.kind == "crossing" else SAME_EVENT for event in events],
        )
        return sorted((events[i] for i in kept), key=lambda event: event.value)

    def _distinct(self, points: list[Array], radii: list[float]) -> list[int]:
        """Return the places of the points y that are not within the radius of an earlier one."""
        kept: list[int] = []
        for i, y in enumerate(points):
            unit = self._curves.unit(y)
            near_in_p = [j for j in kept if abs(points[j][-1] - y[-1]) <= radii[j] * unit[-1]]
            if not any((np.abs(points[j] - y) <= radii[j] * unit).all() for j in near_in_p):
                kept.append(i)
        return kept

    def _confirmed(self, nodes: list[PathNode]) -> Points:
        """Return those of the nodes that the verdict accepts, with the model's own F."""
        y = np.reshape([node.y for node in nodes], (len(nodes), self.problem.n + 1))
        values = np.clip(y[:, -1], *self._curves.ends)
        x, solved = y[:, :-1].copy(), np.zeros(len(nodes), dtype=bool)
        scenarios = [self._curves.parameter.params(p) for p in values[:, None]]
        runs = ScenarioRuns.one_each(scenarios, lambda problem, some: y[some, :-1])
        for group in self._solver.solve(runs):
            solved[group.runs] = group.results.solved
            if group.results.solved.any():  # a rejected scenario has no variables
                x[group.runs] = group.results.x
        if not solved.all():
            warnings.warn(
                f"{(~solved).sum()} points of a branch do not solve the model, and are left out",
                stacklevel=4,
            )
        stable = np.array([node.stable for node in nodes], bool)
        kinds = np.array([node.event for node in nodes], str)
        return Points(values[solved], x[solved], stable[solved], kinds[solved])
