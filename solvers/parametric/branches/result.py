"""What `follow` returns: the points that the judge accepts, and the events among them."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import InputError
from solvers import display as frames
from solvers.parametric.branches.cells import SAME
from solvers.parametric.branches.stability import unstable
from solvers.parametric.branches.tracing import Node, Tracer
from solvers.parametric.engine import Engine, Runs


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
