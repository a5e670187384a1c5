"""Changing parameters step by step, with each solve starting from the last solution found.

`step_along` does that for many runs at once, and each run has a schedule that chooses its steps.
The schedule of `walk` is the user's list of values. That of `solve_from_base` leads from the
default parameters to a scenario, in steps that adapt.
"""

from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from problems.arrays import Array
from problems.loading import load_model
from problems.parameters import Parameters, join_value, split_value
from problems.problem import Problem
from solvers.analysis.scenarios import ScenarioRuns, ScenarioSolver, SolvedGroup, StartsOf
from solvers.methods.registry import DEFAULT
from solvers.results import Result
from solvers.running import resolve_method

# A run is given up after this many steps from the base case, or at so short a share of the way.
MOST_STEPS, SHORTEST_STEP = 60, 2.0**-12
FINAL = ("solved", "infeasible", "model_error", "stopped")  # statuses that no other start changes

# It yields the parameters of each step, and is sent whether that step was solved.
Schedule = Generator[Parameters, bool, None]


class SteppedRun(NamedTuple):
    """One step of one run, whose result is `group.results[place]`."""

    run: int
    params: Parameters
    group: SolvedGroup
    place: int


def step_along(
    solve: Callable[[ScenarioRuns], list[SolvedGroup]],
    schedules: dict[int, Schedule],
    starts_of: StartsOf,
) -> Iterator[SteppedRun]:
    """Follow each run's schedule to its end, and yield every step. All runs step together.

    A run starts from `starts_of` until it has a solution with as many variables as its problem.
    """
    solutions: dict[int, tuple[Problem, Array]] = {}  # the last of each run

    def start(problem: Problem, run: int) -> Array:
        if run in solutions and solutions[run][0].n == problem.n:
            return _carried(*solutions[run], problem)
        given = starts_of(problem, np.array([run]))
        return np.asarray((problem.starts if given is None else given)[0])

    def starts(problem: Problem, some: Array) -> Array:
        return np.array([start(problem, runs[k]) for k in some.tolist()])

    solved: dict[int, Any] = dict.fromkeys(schedules)  # None, which starts a generator
    while pending := _next_steps(schedules, solved):
        runs = list(pending)
        steps = {}  # a run's later group replaces its earlier one
        for group in solve(ScenarioRuns.one_each(list(pending.values()), starts)):
            for place, k in enumerate(group.runs.tolist()):
                steps[k] = SteppedRun(runs[k], pending[runs[k]], group, place)
        solved = dict.fromkeys(runs)
        for step in steps.values():
            results = step.group.results
            solved[step.run] = bool(results.solved[step.place])
            if solved[step.run]:
                solutions[step.run] = results.problem, results.x[step.place]
            yield step


def _next_steps(schedules: dict[int, Schedule], solved: dict[int, Any]) -> dict[int, Parameters]:
    """Tell each run's schedule how its last step went, and return the steps of those that go on."""
    steps = {}
    for run, outcome in solved.items():
        with suppress(StopIteration):
            steps[run] = schedules[run].send(outcome)
    return steps


def _carried(solved: Problem, x: Array, problem: Problem) -> Array:
    """Return a solution as a start for the next problem, by label if only the order has changed."""
    before, now = (each.labels.own or each.names for each in (solved, problem))
    if before != now and set(before) == set(now) and len(set(now)) == len(now):
        return np.asarray(problem.checked_starts(dict(zip(before, x, strict=True)), "x0")[0])
    return x


def walk(
    model: Any,
    parameter: str,
    values: Iterable[Any],
    x0: Any = None,
    params: dict[str, Any] | None = None,
    **options: Any,
) -> list[Result]:
    """Solve for each of the `values` of a `parameter` in turn, starting from the last solution.

    >>> def firm(tax=0.0):
    ...     return eq.Problem(lambda q: 2 * q + tax - 10, [1.0], lower=0, names=["q"])
    >>> [round(float(result["q"]), 3) for result in eq.walk(firm, "tax", [0, 2, 4])]
    [5.0, 4.0, 3.0]

    `model` is a function of parameters that returns a Problem, a model file, a Pyomo model or a
    library name. `params` sets its other parameters, `x0` is the first start, and the `options`,
    which include `method`, are as for `solve`. Where the number of variables changes, the walk goes
    on from the model's own start.

    Returns a list with a `Result` for each value, solved or not.
    """
    loaded = load_model(model).fixing(params or {})
    method, preset = options.pop("method", DEFAULT), options.pop("preset", "default")
    solver = ScenarioSolver(loaded, resolve_method(method, preset, options), preset, options, True)
    results: list[Result] = []

    def schedule() -> Schedule:
        for value in values:
            yield {parameter: value}

    def first_start(problem: Problem, runs: Array) -> Array | None:
        resized = results and results[0].problem.n != problem.n
        return None if x0 is None or resized else problem.checked_starts(x0, "x0")

    for step in step_along(solver.solve_alone, {0: schedule()}, first_start):
        results.append(step.group.results[step.place])
    return results


def solve_from_base(solver: ScenarioSolver, runs: ScenarioRuns) -> list[SolvedGroup]:
    """Solve runs that start at the base case's solution, and prefer the solutions near to it.

    Each run is tried with local methods, then in steps from the default parameters, and only then
    with all of the solver's means. If a run is in two groups, the later one holds its result.
    """
    local = solver.with_options(local=True)
    groups = local.solve(runs)
    is_open = np.zeros(len(runs), dtype=bool)
    for group in groups:
        is_open[group.runs] = ~np.isin(group.results.status, FINAL)

    failed = np.flatnonzero(is_open)
    defaults = solver.model.parameters | solver.model.fixed
    targets = dict(zip(failed.tolist(), runs.params_of(failed), strict=True))
    schedules = {run: _towards(defaults, target) for run, target in targets.items()}
    taken: Counter[int] = Counter()
    for step in step_along(local.solve, schedules, runs.starts_of):
        taken[step.run] += 1
        if step.params is targets[step.run] and step.group.results.solved[step.place]:
            groups.append(_arrival(step, taken[step.run], runs.starts_of))
            is_open[step.run] = False

    failed = np.flatnonzero(is_open)
    if len(failed) and not solver.options.get("local"):
        again = solver.solve(runs.take(failed))
        groups += [replace(group, runs=failed[group.runs]) for group in again]
    return groups


def _towards(defaults: Parameters, target: Parameters) -> Schedule:
    """Lead from the defaults to the target. A success doubles the step, and a failure halves it."""
    reached, step = 0.0, 0.5
    for _ in range(MOST_STEPS):
        share = min(reached + step, 1.0)
        solved = yield target if share == 1 else _interpolated(defaults, target, share)
        if solved:
            reached, step = share, 2 * step
        else:
            step /= 2
        if reached == 1 or step < SHORTEST_STEP:
            return


def _interpolated(defaults: Parameters, target: Parameters, share: float) -> Parameters:
    """Return the parameters at this share of the way from the defaults to the target.

    One that is no number, or whose form is unlike its default's, has its final value all the way.
    """
    params = dict(target)
    for name, value in target.items():
        form, end = split_value(value)
        default_form, start = split_value(defaults.get(name))
        if form == default_form and end and np.isfinite([start, end]).all() and start != end:
            numbers = np.add(start, share * np.subtract(end, start))
            is_array = isinstance(value, np.ndarray)
            params[name] = join_value(value, numbers if is_array else numbers.tolist())
    return params


def _arrival(step: SteppedRun, taken: int, starts_of: StartsOf) -> SolvedGroup:
    """Return a run's last step as its result, with the base case's solution as its start."""
    group, one, run = step.group, np.array([step.place]), np.array([step.run])
    results = group.results.take(one)
    results.message[0] += f", after {taken} steps from the base case"
    results.x0[:] = starts_of(results.problem, run)
    located = {name: values[one] for name, values in group.located.items()}
    outputs = [group.outputs[step.place]]
    return SolvedGroup(run, results, group.lower[one], group.upper[one], outputs, located)
