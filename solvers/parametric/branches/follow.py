"""`follow`, and what it returns."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import InputError
from problems.parametric.columns import column_of
from problems.parametric.varied import Varied
from problems.problem import Problem
from problems.sources.loading import family
from problems.validation import numbers
from solvers.core import frames
from solvers.distinct.search import find_all
from solvers.methods import DEFAULT, named
from solvers.parametric.branches.cells import Curves
from solvers.parametric.branches.stability import unstable
from solvers.parametric.branches.tracing import SAME, Node, Tracer
from solvers.parametric.engine import Engine, Runs
from solvers.running import chosen

SAMPLES = 9  # values at which `find_all` looks for branches; a third as many in a large model
LARGE = 60  # variables


@dataclass(frozen=True, eq=False)
class Event:
    kind: str  # "fold", "bound" or "crossing"
    value: float  # of the parameter
    x: Array = field(repr=False)


@dataclass(frozen=True, eq=False)
class Points:
    """Solutions, as rows: those along a branch, or those of all branches at one value."""

    values: Array
    x: Array
    stable: Array
    kinds: Array  # of the event at each, if any

    def __len__(self) -> int:
        return len(self.values)


class Branches:
    """A sequence of `Points`, one for each branch."""

    def __init__(self, tracer: Tracer, engine: Engine) -> None:
        self._tracer, self._engine, varied = tracer, engine, tracer.curves.varied
        self.parameter, self.problem = varied.titles[0], varied.base
        self.derivatives = varied.source(varied.p)
        self.branches = [found for nodes in tracer.branches if len(found := self._judged(nodes))]
        events = [
            Event(str(branch.kinds[i]), float(branch.values[i]), branch.x[i])
            for branch in self.branches
            for i in np.flatnonzero(branch.kinds != "")
        ]
        events.sort(key=lambda event: event.kind != "crossing")
        y = np.array([np.append(event.x, event.value) for event in events])
        kept = self._distinct(y, np.array([1e-3 if e.kind == "crossing" else 1e-7 for e in events]))
        self.events = sorted((events[i] for i in kept), key=lambda event: event.value)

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
        """Every branch's solution at this value of the parameter."""
        curves, nodes = self._tracer.curves, []
        if not curves.ends[0] <= value <= curves.ends[1]:
            raise InputError(
                f"{self.parameter} was followed from {curves.ends[0]:g} to {curves.ends[1]:g}"
            )
        with np.errstate(all="ignore"), curves.varied.surroundings():
            stretches = (pair for branch in self._tracer.branches for pair in pairwise(branch))
            slack = 1e-12 * (curves.ends[1] - curves.ends[0])
            for a, b in stretches:
                if min(a.y[-1], b.y[-1]) - slack <= value <= max(a.y[-1], b.y[-1]) + slack:
                    nodes += self._within(a, b, value)
        nodes = [nodes[i] for i in self._distinct(np.array([node.y for node in nodes]), SAME)]
        return self._judged(sorted(nodes, key=lambda node: node.y.round(6).tolist()))

    def rows(self) -> tuple[list[str], list[list[Any]]]:
        """A header, and a row for each point."""
        return ["branch", self.parameter, "stable", "event", *self.problem.names], [
            [number, float(value), bool(stable), str(kind), *x.tolist()]
            for number, branch in enumerate(self, 1)
            for value, x, stable, kind in zip(*vars(branch).values(), strict=True)
        ]

    def to_frame(self) -> Any:
        header, rows = self.rows()
        return frames.table(dict(enumerate(rows)), header)

    def _within(self, a: Node, b: Node, value: float) -> list[Node]:
        curves = self._tracer.curves
        for end in (a, b):
            if abs(end.y[-1] - value) <= 1e-12 * (curves.ends[1] - curves.ends[0]):
                return [end._replace(y=np.append(end.y[:-1], value))]
        first, last = (curves.point(end.y, b.cell) for end in (a, b))
        if first is None or last is None:
            return []
        y = np.append(curves.between(first, last, lambda at: at.y[-1] < value, 14).y[:-1], value)
        point = curves.across(y, first, np.eye(1, len(y), len(y) - 1)[0]) or curves.point(y, b.cell)
        if point is None:
            return []
        y = np.append(point.y[:-1], value)
        return [Node(y, b.cell, not unstable(point, self._tracer.dynamic))]

    def _distinct(self, y: Array, within: Any) -> list[int]:
        curves, kept = self._tracer.curves, list[int]()
        limits = np.broadcast_to(within, len(y))
        for i, row in enumerate(y):
            unit = np.append(np.maximum(np.abs(row[:-1]), curves.floor), np.ptp(curves.ends))
            near = [j for j in kept if abs(y[j, -1] - row[-1]) <= limits[j] * unit[-1]]
            if not any((np.abs(y[j] - row) <= limits[j] * unit).all() for j in near):
                kept.append(i)
        return kept

    def _judged(self, nodes: list[Node]) -> Points:
        """Those that the judge accepts, with the model's own F."""
        curves, count = self._tracer.curves, len(nodes)
        y = np.reshape([node.y for node in nodes], (count, self.problem.n + 1))
        values, x, good = np.clip(y[:, -1], *curves.ends), y[:, :-1].copy(), np.zeros(count, bool)
        scenarios = [curves.varied.params(p) for p in values[:, None]]
        runs = Runs(scenarios, np.arange(count), np.zeros(count, int), lambda _, own: y[own, :-1])
        for piece in self._engine.solve(runs) if count else ():
            good[piece.runs] = solved = piece.results.solved
            if solved.any():
                x[piece.runs] = piece.results.x
        if not good.all():
            warnings.warn(
                f"{(~good).sum()} points failed the judge, and are left out", stacklevel=4
            )
        stable, kinds = (
            np.array([n.stable for n in nodes], bool),
            np.array([n.event for n in nodes], str),
        )
        return Points(values[good], x[good], stable[good], kinds[good])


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
) -> Branches:
    """Every branch of solutions over a parameter's range, with its events and its stability.

    Branches are looked for at `samples` values, by `find_all`, from `x0` if it is given. `dynamic`
    names the variables or blocks that move as x' = -F(x), while the others adjust at once.
    """
    chosen(method, preset, options)
    ends = np.sort(numbers(interval, "the interval").ravel())
    if len(ends) != 2 or not -np.inf < ends[0] < ends[1] < np.inf:
        raise InputError(f"the range of {parameter} needs two different, finite ends")
    if samples is not None and not (isinstance(samples, int) and 2 <= samples <= 10_000):
        raise InputError(f"samples must be a whole number from 2 to 10,000, not {samples!r}")
    given, middle = dict(params or {}), dict[str, Any]()
    found = family(model).knowing([*given, parameter.partition("[")[0]], given)
    column_of(parameter, found, given).set(middle, float(ends[0] + 0.4871 * np.ptp(ends)))
    varied = Varied(found, [parameter], given | middle)
    if not varied.base.n:
        raise InputError(f"{varied.base.name} has no variables")
    moving = _dynamic(varied.base, dynamic)
    seeds = list(_seeds(varied, ends, samples, x0, options | {"method": method, "preset": preset}))
    sizes = np.abs(np.reshape(seeds, (-1, varied.base.n + 1))[:, :-1]).max(axis=0, initial=0)
    floor = np.where(sizes > 1e-6 * varied.base.scale, sizes, varied.base.scale)
    tracer = Tracer(Curves(varied, ends, floor), moving)
    with np.errstate(all="ignore"), varied.surroundings():
        for seed in seeds:
            tracer.explore(seed)
    if tracer.broken or not tracer.branches:
        where = ", ".join(f"{value:.6g}" for value in tracer.broken[:8])
        lost = f"a branch could not be followed beyond {parameter} = {where}"
        warnings.warn(lost if where else "no isolated solution was found to follow", stacklevel=2)
    tolerances = {name: options[name] for name in ("tol", "rtol", "strict") if name in options}
    judging = tolerances | {"max_iterations": 3, "history": "none", "progress": False}
    return Branches(
        tracer, Engine(varied.family, varied.fixed, named("semismooth"), preset, judging)
    )


def _dynamic(problem: Problem, names: str | Iterable[str] | None) -> Array:
    moving = np.full(problem.n, names is None)
    for name in [names] if isinstance(names, str) else names or ():
        try:
            moving[problem.select(np.arange(problem.n), name)] = True
        except KeyError as error:
            raise InputError(f"in dynamic, {error.args[0]}") from None
    return moving


def _seeds(
    varied: Varied, ends: Array, samples: int | None, x0: Any, options: Any
) -> Iterator[Array]:
    """Off the round values, at which models tend to be singular, and from the middle outwards."""
    large = varied.base.n > LARGE
    shares = np.linspace(0.0013, 0.9981, samples or (SAMPLES // 3 if large else SAMPLES))
    search: dict[str, Any] = {
        "max_iterations": 60 if large else 150,
        "progress": False,
        "max_runs": 12 if large else 600,
    }
    search |= {name: value for name, value in options.items() if value is not None}
    starts = (0 if large else 32) if x0 is None else varied.base.checked_starts(x0, "x0")
    for p in ends[0] + np.ptp(ends) * shares[np.argsort(np.abs(shares - 0.5)), None]:
        problem = None
        with suppress(ValueError):  # the model rejects this value
            problem = varied.problem(p)
        if problem is not None:
            found = find_all(problem, starts, **search)
            yield from (np.append(x, p) for x in found.x[found.isolated])
