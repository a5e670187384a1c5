"""`follow`: every branch of solutions over the range of one parameter.

`find_all` looks for solutions at a few values of the parameter. From each of these seeds,
`Continuation` follows a curve. Both work on the model's trace if it has one, and so two checks with
the model's own code come last. The derivatives, on which events and stability rest, are compared
with its differences; if they disagree, all is done again with those. And every point of the curves
is solved as a scenario, from that very point, so that only what the verdict accepts is reported.
"""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.bounds import Box
from problems.errors import InputError
from problems.evaluation.evaluator import Evaluator
from problems.free_parameters import FreeParameters
from problems.parameter_trace import bound_kinds
from problems.parameters import split_parameters
from problems.problem import Problem
from problems.validation import numbers
from solvers import display
from solvers.analysis.continuation import Continuation, PathNode, follow_seeds
from solvers.analysis.curves import SAME_POINT, Curves, axis_of_p
from solvers.analysis.find_all import Solutions, find_all_together
from solvers.analysis.scenarios import ScenarioRuns, ScenarioSolver
from solvers.analysis.stability import unstable_directions
from solvers.methods.registry import DEFAULT, named
from solvers.running import resolve_method
from solvers.verdict.diagnosis import Cause

# Shares of the range. They avoid round values, at which models tend to be singular.
BASE_SHARE, FIRST_SHARE, LAST_SHARE = 0.4871, 0.0013, 0.9981
MOST_SAMPLES = 10_000
LARGE = 60  # variables, beyond which the search for seeds is much shorter
CONFIRMING_STEPS = 3  # Newton steps in which a point of a curve must satisfy the verdict
CONFIRMING_MOVE = 1e-2  # of its unit: if those steps take it further, it has left the curve

BESIDE_EVENT = (1e-4, 1e-2)  # shares of a step, at which a singular point is tried again
SAMPLES_TOGETHER = 16  # whose searches share their batches
MOST_CHECKED = 12  # points of one branch at which the derivatives are confirmed, beside its events
SEEDS_CHECKED = 3  # likewise, before any branch is followed
MOST_NAMED = 8  # values or solutions, in one warning
SAME_VALUE = 1e-12  # of its unit: values of the parameter that differ only by round-off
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
    """Follow every branch of solutions while a `parameter` runs over an `interval`.

    >>> def firm(tax=0.0):
    ...     return eq.Problem(lambda q: 2 * q + tax - 10, [1.0], lower=0, names=["q"])
    >>> branches = eq.follow(firm, "tax", (0, 12), samples=2)
    >>> [(event.kind, round(event.value, 3)) for event in branches.events]
    [('bound', 10.0)]

    `model` is a function of parameters that returns a Problem, a model file, a Pyomo model or a
    library name. Branches are looked for at `samples` values, by `find_all`, from `x0` if it is
    given. The default is 9 values, or 3 above 60 variables. `params` sets the other parameters.
    `method`, `preset` and the `options` are as for `solve`.

    Stability is that of x' = -F(x). `dynamic` names the variables or blocks that move so, while the
    others adjust at once; by default all move.

    Returns a sequence of branches, each with the parameter's `values`, `x` and `stable` by point.
    Its `events` have a `value`, an `x` and a `kind`: a branch turns back at a "fold", reaches or
    leaves a "bound", or meets another at a "crossing". `at(value)` gives the points of all branches
    at one value, `to_frame()` a table, and `plot(name)` the diagram.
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

    searching = options | {"method": method, "preset": preset}
    with np.errstate(all="ignore"), free.model.building():
        while True:
            seeds, isolated = _seeds(free, ends, samples, x0, searching)
            # Wrong derivatives would make the following slow, so a few are confirmed before it.
            if not all(free.confirm(y[:-1], y[-1:]) for y in seeds[isolated][:SEEDS_CHECKED]):
                continue
            curves = Curves(free, ends, seeds[isolated])
            continuation = follow_seeds(curves, is_dynamic, seeds[isolated])
            if all(free.confirm(y[:-1], y[-1:]) for y in _points_to_check(continuation)):
                break
        left_out = [seed for seed in seeds if not continuation.passes_through(seed)]
    _warn_of_gaps(continuation, left_out, parameter)

    confirming = {name: options[name] for name in options if name in ("tol", "rtol", "strict")}
    confirming |= {"max_iterations": CONFIRMING_STEPS, "history": "none", "progress": False}
    solver = ScenarioSolver(free.model, named("semismooth"), preset, confirming)
    return Branches(continuation, solver)


def _points_to_check(continuation: Continuation) -> Iterator[Array]:
    """Yield the points y at which to confirm the derivatives: the model's start if there are none.

    They lie on both sides of each fold, crossing and change of stability, and evenly between. An
    event itself will not do, since F may have a kink there.
    """
    free, (low, high) = continuation.curves.parameter, continuation.curves.ends
    if not continuation.branches:
        yield np.append(free.base.box().clip(free.base.starts[:1]), free.p)
    for nodes in continuation.branches:
        places = set(np.linspace(0, len(nodes) - 1, MOST_CHECKED).astype(int).tolist())
        for i, (a, b) in enumerate(pairwise(nodes)):
            if a.stable != b.stable or {a.event, b.event} & {"fold", "crossing"}:
                places |= {i, i + 1}
        for i in sorted(places):
            if not nodes[i].event and low < nodes[i].y[-1] < high:
                yield nodes[i].y


def _warn_of_gaps(continuation: Continuation, left_out: list[Array], parameter: str) -> None:
    """Name the places where a branch was lost, and the solutions y that lie on no branch."""
    gaps = []
    if continuation.lost_at:
        where = ", ".join(f"{value:.6g}" for value in continuation.lost_at[:MOST_NAMED])
        gaps.append(f"a branch could not be followed beyond {parameter} = {where}")
    elif not continuation.branches:
        gaps.append("no isolated solution was found to follow")
    if left_out:
        with np.printoptions(precision=6, threshold=MOST_NAMED):
            which = [f"{y[:-1]} at {parameter} = {y[-1]:.6g}" for y in left_out[:MOST_NAMED]]
        gaps.append(
            f"no branch could be followed through {len(left_out)} of the solutions found, which "
            f"may not be isolated: {', '.join(which)}"
        )
    if gaps:
        warnings.warn("; ".join(gaps), stacklevel=3)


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
) -> tuple[Array, Array]:
    """Return the solutions y = (x, p) at the samples, and a mask of the isolated ones.

    The ends of the range are samples, since every branch that is bounded and no loop reaches one.
    They come last, as models tend to be singular there.
    """
    search = LARGE_SEARCH if free.base.n > LARGE else SMALL_SEARCH
    settings: dict[str, Any] = {
        "max_iterations": search.max_iterations,
        "max_runs": search.max_runs,
        "progress": False,
    }
    settings |= {name: value for name, value in options.items() if value is not None}
    starts = search.starts if x0 is None else free.base.checked_starts(x0, "x0")
    shares = np.linspace(FIRST_SHARE, LAST_SHARE, samples or search.samples)
    values = ends[0] + np.ptp(ends) * shares
    inner = sorted(values[1:-1].tolist(), key=lambda value: abs(value - ends.mean()))
    first = [*inner, *ends.tolist()]
    found = _search_samples(free, first, starts, settings)
    # Where the model rejects an end, or has a continuum there, a value just inside stands in.
    instead = [
        float(beside)
        for end, beside in zip(ends, values[[0, -1]], strict=True)
        if end not in found or not found[end].isolated.all()
    ]
    found |= _search_samples(free, instead, starts, settings)
    kept = [value for value in dict.fromkeys(first + instead) if value in found]
    seeds = [np.append(x, value) for value in kept for x in found[value].x]
    isolated = [is_isolated for value in kept for is_isolated in found[value].isolated]
    return np.reshape(seeds, (-1, free.base.n + 1)), np.array(isolated, dtype=bool)


def _search_samples(
    free: FreeParameters, values: list[float], starts: Any, settings: dict[str, Any]
) -> dict[float, Solutions]:
    """Return the solutions at each of the values that the model accepts.

    Those that the trace serves, with bounds of the same kinds, are searched together.
    """
    found: dict[float, Solutions] = {}
    alike: dict[bytes, list[tuple[float, Evaluator]]] = {}
    for value in values:
        p = np.array([value])
        trace = free.trace_at(p)  # first, since tracing builds the model at other values
        try:
            problem = free.problem(p)
        except (ValueError, ArithmeticError):
            continue
        prepared = free.evaluator(p)
        if trace is None:
            (found[value],) = find_all_together([prepared], None, starts, **settings)
            continue
        prepared = replace(prepared, problem=problem, box=problem.box(), is_linear=trace.is_linear)
        kinds = bound_kinds(problem.lower, problem.upper).tobytes()
        alike.setdefault(kinds, []).append((value, prepared))
    for group in alike.values():
        for first in range(0, len(group), SAMPLES_TOGETHER):
            some = dict(group[first : first + SAMPLES_TOGETHER])
            joint = partial(_joint_evaluator, free, some, {})
            solutions = find_all_together(list(some.values()), joint, starts, **settings)
            found.update(zip(some, solutions, strict=True))
    return found


def _joint_evaluator(
    free: FreeParameters, samples: dict[float, Evaluator], known: dict[str, Any], owners: Array
) -> Evaluator:
    """Return the trace as an evaluator whose run i is at the sample `owners[i]`.

    `known` keeps what the solver has found out about the samples from one batch to the next.
    """
    trace, evaluators = free.trace, list(samples.values())
    assert trace is not None
    symbols = [split_parameters(free.params(np.array([value])))[1] for value in samples]
    P = np.array(symbols, dtype=float)[owners]
    boxes = np.array([[each.box.lower, each.box.upper, each.box.scale] for each in evaluators])
    # Bounds that all runs share are kept as one vector, which is quicker.
    lower, upper, scale = (v[0] if (v == v[0]).all() else v[owners] for v in boxes.swapaxes(0, 1))

    def values(runs: Array, X: Array, errors: Any) -> Array:
        return trace.values(P.take(runs, axis=0), X)

    return replace(
        evaluators[owners[0]],
        box=Box(lower, upper, free.base.equations, scale),
        own_values=values,
        values=values,
        jacobians=lambda runs, X, F, errors: trace.jacobians(P.take(runs, axis=0), X),
        known=known,
        scenarios=owners,
        problem_of=lambda run: evaluators[owners[run]].problem,
    )


class Branches:
    """A sequence of `Points`, one for each branch. `events` lists their events by value."""

    def __init__(self, continuation: Continuation, solver: ScenarioSolver) -> None:
        self._curves, self._dynamic = continuation.curves, continuation.dynamic
        self._nodes, self._solver = continuation.branches, solver
        free = self._curves.parameter
        self.parameter, self.problem = free.titles[0], free.base
        self.derivatives = free.source(free.p)
        confirmed = [self._confirmed(nodes) for nodes in self._nodes]
        self.branches = [_points(nodes, free.base.n) for nodes in confirmed if nodes]
        self.events = self._distinct_events([node for nodes in confirmed for node in nodes])

    def __len__(self) -> int:
        return len(self.branches)

    def __iter__(self) -> Iterator[Points]:
        return iter(self.branches)

    def __getitem__(self, i: int) -> Points:
        return self.branches[i]

    def __repr__(self) -> str:
        return display.summary_of_branches(self).text()

    def _repr_html_(self) -> str:
        return display.summary_of_branches(self).html()

    def plot(self, name: str | None = None, *labels: Any, ax: Any = None) -> Any:
        """Draw a variable against the parameter. Of several, it takes that which varies most."""
        return display.plot_branches(self, name, labels, ax)

    def at(self, value: float) -> Points:
        """Return every branch's solutions at this value of the parameter."""
        low, high = self._curves.ends
        if not low <= value <= high:
            raise InputError(f"{self.parameter} was followed from {low:g} to {high:g}")
        with np.errstate(all="ignore"), self._solver.model.building():
            found = [self._node_at(value, a, b) for path in self._nodes for a, b in pairwise(path)]
        nodes = [node for node in found if node is not None]
        kept = self._distinct([node.y for node in nodes], [SAME_POINT] * len(nodes))
        extent = self._curves.extent
        ordered = sorted(
            (nodes[i] for i in kept), key=lambda node: (node.y / extent).round(9).tolist()
        )
        return _points(self._confirmed(ordered), self.problem.n)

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
            if abs(end.y[-1] - value) <= SAME_VALUE * curves.unit(end.y)[-1]:
                return end._replace(y=np.append(end.y[:-1], value))
        if not min(a.y[-1], b.y[-1]) < value < max(a.y[-1], b.y[-1]):
            return None
        first, last = curves.point(a.y, b.cell), curves.point(b.y, b.cell)
        if first is None or last is None:
            return None
        near = curves.bisect(first, last, lambda point: point.y[-1] < value, BISECTIONS_TO_VALUE)
        guess = np.append(near.y[:-1], value)
        point = curves.on_plane(guess, first, axis_of_p(first.n))
        if point is None or not self._is_near(point.y, guess):
            point = curves.point(guess, b.cell) or near
        stable = not unstable_directions(point, self._dynamic)
        return PathNode(np.append(point.y[:-1], value), b.cell, stable)

    def _is_near(self, y: Array, on_curve: Array) -> bool:
        return bool((np.abs(y - on_curve) <= CONFIRMING_MOVE * self._curves.unit(on_curve)).all())

    def _distinct_events(self, nodes: list[PathNode]) -> list[Event]:
        """Return each event once, even if it is on several branches. Crossings take priority."""
        marked = [node for node in nodes if node.event]
        marked.sort(key=lambda node: (node.event != "crossing", -node.blur))
        kept = self._distinct([node.y for node in marked], [node.blur for node in marked])
        events = [Event(marked[i].event, float(marked[i].y[-1]), marked[i].y[:-1]) for i in kept]
        return sorted(events, key=lambda event: event.value)

    def _distinct(self, points: list[Array], radii: list[float]) -> list[int]:
        """Return the places of the points y that are not within the radius of an earlier one."""
        kept: list[int] = []
        for i, y in enumerate(points):
            unit = self._curves.unit(y)
            near_in_p = [j for j in kept if abs(points[j][-1] - y[-1]) <= radii[j] * unit[-1]]
            if not any((np.abs(points[j] - y) <= radii[j] * unit).all() for j in near_in_p):
                kept.append(i)
        return kept

    def _confirmed(self, nodes: list[PathNode]) -> list[PathNode]:
        """Return those of the nodes that the verdict accepts, with the model's own F.

        At an event every term of a row may vanish, so that the verdict has nothing to measure it
        against. A point of the curve just beside it then takes its place.
        """
        judged, objection = self._judged(nodes)
        for share in BESIDE_EVENT:
            again = [i for i, node in enumerate(nodes) if node.event and judged[i] is None]
            moved = [self._beside(nodes, i, share) for i in again]
            for i, node in zip(again, self._judged(moved)[0], strict=True):
                judged[i] = node
        accepted = [node for node in judged if node is not None]
        if len(accepted) < len(nodes):
            count = len(nodes) - len(accepted)
            text = f"{count} points of a branch do not solve the model, and are left out"
            warnings.warn(text + objection, stacklevel=4)
        return accepted

    def _beside(self, nodes: list[PathNode], i: int, share: float) -> PathNode:
        """Return the node i of a branch, moved along the curve by this share of a step."""
        node, neighbour = nodes[i], nodes[i - 1 if i else 1]
        chord = neighbour.y - node.y
        with np.errstate(all="ignore"), self._solver.model.building():
            point = self._curves.point(node.y, nodes[i or 1].cell)
            moved = point and self._curves.on_plane(node.y + share * chord, point, chord)
        if moved is None:
            return node
        distance = np.abs((moved.y - node.y) / moved.unit).max()
        return node._replace(y=moved.y, blur=node.blur + 2 * distance)

    def _judged(self, nodes: list[PathNode]) -> tuple[list[PathNode | None], str]:
        """Solve each node's scenario from that node. None stands for one that is not solved there.

        Also return a clause that says why a point was refuted, if one was.
        """
        y = np.reshape([node.y for node in nodes], (len(nodes), self.problem.n + 1))
        values = np.clip(y[:, -1], *self._curves.ends)
        scenarios = [self._curves.parameter.params(p) for p in values[:, None]]
        runs = ScenarioRuns.one_each(scenarios, lambda problem, some: y[some, :-1])
        judged: list[PathNode | None] = [None] * len(nodes)
        objection = ""
        for group in self._solver.solve(runs):
            for k in np.flatnonzero(group.results.cause == Cause.REFUTED)[:1]:
                where = f"{self.parameter} = {values[group.runs[k]]:.6g}"
                objection = f"; at {where}, {group.results.message[k]}"
            for i, x, solved in zip(group.runs, group.results.x, group.results.solved, strict=True):
                point = np.append(x, values[i])
                stays = solved and self._is_near(point, y[i])
                judged[i] = nodes[i]._replace(y=point) if stays else None
        return judged, objection


def _points(nodes: list[PathNode], n: int) -> Points:
    y = np.reshape([node.y for node in nodes], (len(nodes), n + 1))
    stable = np.array([node.stable for node in nodes], bool)
    return Points(y[:, -1], y[:, :-1], stable, np.array([node.event for node in nodes], str))
