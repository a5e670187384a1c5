"""Solving a whole table of scenarios, and gathering its results in the table's order."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from problems.arrays import Array, padded
from problems.errors import InputError, nearest
from problems.labels.names import Matcher
from problems.outputs import Outputs
from problems.parameters import Parameters
from problems.problem import Problem
from problems.scenarios import Scenarios
from solvers.analysis.scenarios import ScenarioRuns, ScenarioSolver, SolvedGroup
from solvers.analysis.stepping import solve_from_base
from solvers.answers import Answer, answer_of, joined
from solvers.results import Result, Results
from solvers.running import add_outputs

RUNS_AT_A_TIME = 8192  # their parameters are held as dictionaries, so this bounds the memory


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ScenarioResults(Results):
    """Results in the order of the scenarios, and within each in the order of the starts.

    Scenarios may differ in size. A run with fewer variables than others is padded with NaN.
    """

    scenarios: Scenarios
    scenario: Array  # each run's place in `scenarios`
    start: Array  # the number of each run's start, from 0
    names: Array  # of each run's variables, as a tuple
    lower: Array
    upper: Array
    located: dict[str, Array]  # what tells solutions apart, if the solver was `locating`
    build: Callable[[Parameters], Problem] | None = None  # lost when the results are pickled
    base: Result | None = None  # at the default parameters, if the runs started from there
    sampled: bool = False  # whether the scenarios were drawn from distributions

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"build": None}

    def __getitem__(self, i: int | str) -> Result:
        """Return one run, with its scenario's own problem, which is built anew.

        A scenario's name gives its first solved run, or else its first.
        """
        if isinstance(i, str):
            i = self._run_named(i)
        result, n = super().__getitem__(i), len(self.names[i])
        return replace(
            result, x=result.x[:n], f=result.f[:n], x0=result.x0[:n], problem=self._problem(i, n)
        )

    def _run_named(self, name: str) -> int:
        names, runs = self.scenarios.labels(), self.shown_runs()
        names = [names[i] for i in self.scenario[runs].tolist()]
        found = Matcher(names).matches(name)
        if not found:
            raise KeyError(f"no scenario {name!r}; {nearest(name, names)}")
        if found[1:]:
            raise KeyError(f"{len(found)} scenarios are named {name!r}; ask for a run by number")
        return int(runs[found[0]])

    def shown_runs(self) -> Array:
        """Return each scenario's first solved run, or else its first."""
        order = np.lexsort((~self.solved, self.scenario))
        return order[np.unique(self.scenario[order], return_index=True)[1]]

    def run_keys(self, runs: Array | slice) -> dict[str, Array]:
        table = self.scenarios
        if table.names is None:
            return {"scenario": table.first + 1 + self.scenario[runs]}
        return {"scenario": np.array(table.names, object)[self.scenario[runs]]}

    def answer(self, name: str, *labels: Any) -> Answer:
        """Return a variable, a block or an output over the scenarios, or the part at `labels`."""
        runs, table = self.shown_runs(), self.scenarios
        found = self._variables(name, runs)
        if found is None:
            found = answer_of(name, self.problem, self.x, self.outputs)
            found = replace(found, values=found.values[runs])
        base = None
        if self.base is not None and self.base.solved:
            with suppress(KeyError):
                base = self.base.answer(name).values_at(found.labels)[0]
        return replace(
            found,
            values=np.where(self.solved[runs, None], found.values, np.nan),
            scenarios=None if table.names is None else self.run_keys(runs)["scenario"].tolist(),
            parameters=self._parameters(runs),
            base=base,
            sampled=self.sampled,
        ).at(labels)

    def _variables(self, name: str, runs: Array) -> Answer | None:
        """Return a block or a variable of these runs, each of which may have its own variables."""
        alike: dict[tuple[str, ...], list[int]] = {}
        by_identity: dict[int, list[int]] = {}  # most runs share one tuple, which is slow to hash
        for place, names in enumerate(self.names[runs].tolist()):
            if id(names) not in by_identity:
                by_identity[id(names)] = alike.setdefault(names, [])
            by_identity[id(names)].append(place)
        parts, places = [], []
        for names, own in alike.items():
            is_typical = names == self.problem.names
            if is_typical or any(entry.startswith(str(name)) for entry in names):
                problem = self.problem if is_typical else self._problem(runs[own[0]], len(names))
                with suppress(KeyError):
                    parts.append(answer_of(name, problem, self.x[runs[own]], Outputs()))
                    places.append(np.array(own))
        return joined(parts, places, len(runs)) if parts else None

    def _parameters(self, runs: Array | slice) -> dict[str, list[Any]]:
        scenario, table = self.scenario[runs].tolist(), self.scenarios
        return {
            column.title: [values[i] for i in scenario]
            for column, values in zip(table.columns, table.values, strict=True)
        }

    def _problem(self, i: int, n: int) -> Problem:
        """Return the problem of run i. If it cannot be built, only its names and bounds remain."""
        if self.build is not None:
            with suppress(InputError):
                return self.build(self.scenarios.row(self.scenario[i]))
        lower, upper = self.lower[i, :n], self.upper[i, :n]
        problem = Problem(
            _absent, self.x0[i, :n], lower, upper, names=self.names[i], name=self.problem.name
        )
        if problem.names == self.problem.names:  # then its labels remain too
            problem.blocks, problem.indices = self.problem.blocks, self.problem.indices
        return problem

    def columns(self, rows: slice = slice(None)) -> dict[str, dict[str, Any]]:
        """Return the columns of `to_frame` for some runs, grouped by the prefix of their titles."""
        keys = self.run_keys(rows)
        if self.start.any():
            keys["start"] = self.start[rows] + 1
        common = super().columns(rows)
        return {
            "": keys,
            "param_": self._parameters(rows),
            "run_": common["run_"],
            "output_": common["output_"],
            "x_": self._levels(rows),
        }

    def _levels(self, runs: slice) -> dict[str, Array]:
        """Return a column for every variable of any of these runs, with NaN where it is absent."""
        names, x = self.names[runs], self.x[runs]
        identities = np.array(list(map(id, names)))  # runs that were solved together share a tuple
        levels: dict[str, Array] = {}
        for first in np.sort(np.unique(identities, return_index=True)[1]):
            alike = identities == identities[first]
            for name, values in zip(names[first], x[alike].T, strict=False):
                levels.setdefault(name, np.full(len(x), np.nan))[alike] = values
        return levels


def _absent(x: Any) -> Any:
    raise RuntimeError("this scenario's problem is not at hand; build it from the model")


def solve_table(
    solver: ScenarioSolver,
    table: Scenarios,
    runs: Array,
    each: int,
    starts: Callable[[Problem], Array] | None,
    from_base: bool = False,
) -> ScenarioResults:
    """Solve these runs of a table in which each scenario has `each` starts.

    Run i is start i % each of scenario i // each. `starts` gives the starts that all scenarios
    share, for a problem with their variables; without it they are the model's own. `from_base`
    says that the start is the solution of the base case.
    """
    scenario, start = np.divmod(runs, each)
    groups = []
    for first in range(0, len(runs), RUNS_AT_A_TIME):
        part = slice(first, first + RUNS_AT_A_TIME)
        some = _scenario_runs(table, scenario[part], start[part], starts)
        solved = solve_from_base(solver, some) if from_base else solver.solve(some)
        groups += [replace(group, runs=group.runs + first) for group in solved]
    return _gathered(groups, solver, table, scenario, start)


def first_problem(solver: ScenarioSolver, table: Scenarios) -> Problem | None:
    """Return the problem of the first scenario that the model accepts, if there is one."""
    for i in range(len(table)):
        with suppress(InputError):
            return solver.problem(table.part(i, i + 1).row(0))
    return None


def base_case(solver: ScenarioSolver) -> Result:
    """Solve at the default parameters. Raises InputError if no solution is found."""
    try:
        solver.model.build({})
    except InputError as error:
        raise InputError(f"there is no base case: {error}") from None
    (group,) = solver.solve_alone(ScenarioRuns.one_each([{}]))
    result = group.results[0]
    if not result.solved:
        raise InputError(
            f"the base case, at the default parameters, was not solved: {result.message}"
        )
    return result


def _scenario_runs(
    table: Scenarios, scenario: Array, start: Array, starts: Callable[[Problem], Array] | None
) -> ScenarioRuns:
    def starts_of(problem: Problem, runs: Array) -> Array | None:
        return None if starts is None else starts(problem)[start[runs]]

    params = [table.row(i) for i in range(scenario[0], scenario[-1] + 1)]
    return ScenarioRuns(params, scenario - scenario[0], start, starts_of)


def _gathered(
    groups: list[SolvedGroup],
    solver: ScenarioSolver,
    table: Scenarios,
    scenario: Array,
    start: Array,
) -> ScenarioResults:
    """Join the groups, and keep the last result of each run, in the order of the runs."""
    runs = np.concatenate([group.runs for group in groups])
    last = np.zeros(len(scenario), dtype=int)  # of each run, its last place in `runs`
    np.maximum.at(last, runs, np.arange(len(runs)))
    group_of = np.repeat(np.arange(len(groups)), [len(group.runs) for group in groups])[last]

    def by_run(arrays: list[Array]) -> Array:
        return np.asarray(padded(arrays)[last])

    # The first run that has variables gives its problem and its kind of derivatives to the whole.
    first = next((k for k in group_of.tolist() if groups[k].lower.size), group_of[0])
    typical = groups[first].results
    joined = Results.join([group.results for group in groups]).take(last)
    common = {field.name: getattr(joined, field.name) for field in fields(joined)}
    common |= {"problem": typical.problem, "derivatives": typical.derivatives}
    names = np.fromiter((group.results.problem.names for group in groups), object, len(groups))
    results = ScenarioResults(
        **common,
        scenarios=table,
        scenario=scenario,
        start=start,
        names=names[group_of],
        lower=by_run([group.lower for group in groups]),
        upper=by_run([group.upper for group in groups]),
        located={
            name: by_run([group.located[name] for group in groups]) for name in groups[0].located
        },
        build=solver.problem,
    )
    for run, k in enumerate(group_of.tolist()):
        if groups[k].results.derivatives != typical.derivatives:
            results.other_derivatives[run] = groups[k].results.derivatives
    for group in groups:
        for part, seconds in group.results.timings.items():
            results.timings[part] = results.timings.get(part, 0.0) + seconds
    outputs = [found for group in groups for found in group.outputs]
    add_outputs(results, [outputs[i] for i in last.tolist()])
    return results
