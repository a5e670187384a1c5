"""Solving many scenarios in one batch, on one trace of the model.

A scenario is one choice of a model's parameters. Scenarios that one trace serves, and whose bounds
are of the same kinds, become the runs of one batch, in which F differs from run to run.

The trace only guides the search. Each point is judged by its scenario's own problem, which is built
just before its F is called. A scenario that no trace serves, or whose own problem turns out to
differ from the trace, is built and solved alone.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from problems.arrays import Array, all_true
from problems.bounds import Box, scale_of
from problems.calls import Errors
from problems.errors import InputError
from problems.evaluation.evaluator import Evaluator, evaluator
from problems.evaluation.tracing.tape import Untraceable
from problems.outputs import Outputs
from problems.parameter_trace import EXACT, ParameterTrace, bound_kinds
from problems.parameters import Parameters, split_parameters
from problems.parametric_model import ParametricModel
from problems.problem import Problem, outputs_of
from problems.tracebacks import describe
from solvers.methods.method import Method
from solvers.refinement import locate_results
from solvers.results import Results
from solvers.running import run, without_search

# Takes a problem with the variables of some runs, and the numbers of those runs. Returns their
# starts, (runs, n), or None for the model's own.
StartsOf = Callable[[Problem, Array], Array | None]
RunOutputs = tuple[Outputs, str]  # a run's outputs, and what to add to its message if they failed


@dataclass
class ScenarioRuns:
    """Run i solves `params[scenario[i]]`, from `starts_of` or the model's start `start[i]`."""

    params: list[Parameters]
    scenario: Array
    start: Array
    starts_of: StartsOf

    @staticmethod
    def one_each(
        params: list[Parameters], starts_of: StartsOf = lambda problem, runs: None
    ) -> "ScenarioRuns":
        """Return one run for each scenario."""
        count = len(params)
        return ScenarioRuns(params, np.arange(count), np.zeros(count, dtype=int), starts_of)

    def __len__(self) -> int:
        return len(self.scenario)

    def params_of(self, runs: Array) -> list[Parameters]:
        return [self.params[i] for i in self.scenario[runs].tolist()]

    def take(self, runs: Array) -> "ScenarioRuns":
        """Return these runs, numbered from 0 again."""
        return ScenarioRuns(
            self.params_of(runs),
            np.arange(len(runs)),
            self.start[runs],
            lambda problem, some: self.starts_of(problem, runs[some]),
        )


@dataclass
class SolvedGroup:
    """Some runs that were solved together. Every field has one entry for each of `runs`."""

    runs: Array
    results: Results
    lower: Array
    upper: Array
    outputs: list[RunOutputs]
    located: dict[str, Array]  # what tells solutions apart, if the solver is `locating`


@dataclass
class ScenarioSolver:
    """A method and its options, for the scenarios of one model. The model keeps the traces."""

    model: ParametricModel
    method: Method
    preset: str = "default"
    options: dict[str, Any] = field(default_factory=dict)
    raise_bugs: bool = False  # whether an exception of the model is raised, or costs only its run
    locating: bool = False  # whether to find what tells solutions apart

    def with_options(self, **changes: Any) -> "ScenarioSolver":
        return replace(self, options=self.options | changes)

    def problem(self, params: Parameters) -> Problem:
        """Return a scenario's own problem. Raises InputError if the model rejects its values."""
        try:
            return self.model.problem(params)
        except (Exception, SystemExit) as error:
            if self.raise_bugs:
                raise
            # A model file has already wrapped the user's exception in one of ours.
            cause = error.__cause__ if self.model.directory and error.__cause__ else error
            raise InputError(f"the model rejected it with {describe(cause)}") from None

    def solve(self, runs: ScenarioRuns) -> list[SolvedGroup]:
        """Solve every run. If a run is in two groups, the later one holds its result."""
        groups, is_done = [], np.zeros(len(runs), dtype=bool)
        with self.model.building(), np.errstate(all="ignore"):
            for trace, scenarios, P in self._by_trace(runs.params, range(len(runs.params))):
                for batch in _batches(runs, trace, scenarios, P):
                    group, is_trusted = self._solve_together(batch)
                    groups.append(group)
                    is_done[group.runs] = is_trusted
            return groups + self.solve_alone(runs, np.flatnonzero(~is_done))

    def solve_alone(self, runs: ScenarioRuns, which: Array | None = None) -> list[SolvedGroup]:
        """Solve these runs, or all, with no shared trace: one group for each scenario."""
        which = np.arange(len(runs)) if which is None else which
        by_scenario = np.split(which, np.flatnonzero(np.diff(runs.scenario[which])) + 1)
        return [self._solve_scenario(runs, some) for some in by_scenario if len(some)]

    def _by_trace(
        self, params: list[Parameters], scenarios: Iterable[int], integers: bool = True
    ) -> Iterator[tuple[ParameterTrace, Array, Array]]:
        """Yield each trace, the scenarios that it serves, and their values of its symbols.

        If the model cannot be traced with its integers as symbols, they are tried as constants.
        """
        by_form: dict[Hashable, dict[int, list[float]]] = {}
        for i in scenarios:
            form, numbers = split_parameters(params[i], integers)
            by_form.setdefault(form, {})[i] = numbers
        for form, alike in by_form.items():
            left, P = np.array(list(alike)), np.array(list(alike.values()), float)
            while len(left):
                try:
                    trace = self._trace(params[left[0]], integers)
                except Untraceable:
                    break
                if trace is None:
                    left, P = left[1:], P[1:]
                    continue
                served = trace.serves(P)
                served[0] = True  # even if a guard is NaN
                yield trace, left[served], P[served]
                left, P = left[~served], P[~served]
            if len(left) and integers and split_parameters(params[left[0]], False)[0] != form:
                yield from self._by_trace(params, left.tolist(), integers=False)

    def _trace(self, params: Parameters, integers: bool) -> ParameterTrace | None:
        """Return a trace that serves a scenario, or None if the model rejects that scenario."""
        trace = self.model.traces.find(params, integers)
        if trace is not None:
            return trace
        try:
            self.problem(params)
            return self.model.traces.add(params, integers)
        except InputError:
            if self.raise_bugs:
                raise
            return None

    def _solve_together(self, batch: "_TracedBatch") -> tuple[SolvedGroup, Array]:
        """Also return a mask of the runs whose results stand. The others must be solved alone."""
        own = _OwnProblems(self, batch)
        prepared = batch.evaluator(own)
        results = run(
            batch.reference, batch.x0, self.method, self.preset, False, prepared, **self.options
        )
        own.differs[list(results.other_derivatives)] = True
        if own.differs.any():  # the model's data may have changed, and then a new trace does better
            self.model.traces.clear()
        is_trusted = ~own.differs & (results.status != "model_error")
        outputs = _no_outputs(len(batch.runs))
        if batch.trace.problem.outputs:
            for i in np.flatnonzero(is_trusted).tolist():
                outputs[i] = own.outputs(i, results.x[i], results.solved[i])
        located = locate_results(prepared, results, is_trusted) if self.locating else {}
        group = SolvedGroup(batch.runs, results, batch.lower, batch.upper, outputs, located)
        return group, is_trusted

    def _solve_scenario(self, runs: ScenarioRuns, which: Array) -> SolvedGroup:
        try:
            problem = self.problem(runs.params[runs.scenario[which[0]]])
        except InputError as error:
            if self.raise_bugs:
                raise
            return self._rejected(which, str(error))
        x0 = runs.starts_of(problem, which)
        if x0 is None:
            x0 = problem.starts[runs.start[which] % len(problem.starts)]
        prepared = evaluator(problem) if self.locating and problem.n else None
        results = run(
            problem, x0, self.method, self.preset, self.raise_bugs, prepared, **self.options
        )
        return SolvedGroup(
            which,
            results,
            np.broadcast_to(problem.lower, x0.shape),
            np.broadcast_to(problem.upper, x0.shape),
            [(results.outputs.row(i), "") for i in range(len(which))],
            locate_results(prepared, results) if self.locating else {},
        )

    def _rejected(self, which: Array, message: str) -> SolvedGroup:
        """Return failed runs with no variables, for a scenario that has no problem."""
        empty = Problem(abs, [], name=self.model.name)
        results = without_search(empty, len(which), self.options.get("history", "scalars"), message)
        located = locate_results(None, results) if self.locating else {}
        return SolvedGroup(which, results, results.x, results.x, _no_outputs(len(which)), located)


@dataclass
class _TracedBatch:
    """Runs that one trace serves, with bounds of the same kinds. Arrays are by run."""

    trace: ParameterTrace
    runs: Array
    scenario: Array
    params: list[Parameters]
    P: Array  # the values of the trace's symbols
    x0: Array
    lower: Array
    upper: Array
    scale: Array

    @property
    def reference(self) -> Problem:
        return self.trace.reference[1]

    def evaluator(self, own: "_OwnProblems") -> Evaluator:
        """Return an evaluator with one more run than the batch, at which presolve looks.

        That run is the trace's reference problem, so that presolve's choices do not depend on the
        scenarios. If the reference has other kinds of bounds, the first run has to stand in.
        """
        trace, (p, reference) = self.trace, self.trace.reference
        by_run = [self.P, self.lower, self.upper, self.scale]
        extra = [p, reference.lower, reference.upper, reference.scale]
        kinds = bound_kinds(self.lower[0], self.upper[0])
        if not all_true(kinds == bound_kinds(reference.lower, reference.upper)):
            extra = [values[0] for values in by_run]
        P, *box = (np.vstack(pair) for pair in zip(by_run, extra, strict=True))
        # Bounds that all runs share are kept as one vector, which is quicker.
        lower, upper, scale = (v[0] if all_true(v == v[0]) else v for v in box)
        return Evaluator(
            reference,
            Box(lower, upper, reference.equations, scale),
            own.values,
            lambda runs, X, errors: trace.values(P.take(runs, axis=0), X),
            lambda runs, X, F, errors: trace.jacobians(P.take(runs, axis=0), X),
            batched=True,
            source=EXACT,
            is_linear=trace.is_linear,
            problem_of=own.problem,
            anchor=len(self.runs),
            scenarios=np.append(self.scenario, -1),
        )


def _batches(
    runs: ScenarioRuns, trace: ParameterTrace, scenarios: Array, P: Array
) -> Iterator[_TracedBatch]:
    """Split the runs of some scenarios by their kinds of bounds.

    Scenarios with impossible bounds or starts are left out. Solved alone, they get their message.
    """
    lower, upper, starts = trace.bounds_and_starts(P)
    kinds = bound_kinds(lower, upper)
    left = (kinds >= 0).all(axis=1) & np.isfinite(starts).all(axis=(1, 2))
    while left.any():
        alike = left & (kinds == kinds[left.argmax()]).all(axis=1)
        left &= ~alike
        place = np.full(len(runs.params), -1)  # in P, of each scenario of this batch
        place[scenarios[alike]] = np.flatnonzero(alike)
        which = np.flatnonzero(place[runs.scenario] >= 0)
        i = place[runs.scenario[which]]
        x0 = runs.starts_of(trace.reference[1], which)
        if x0 is None:
            x0 = starts[i, runs.start[which] % starts.shape[1]]
        scale = scale_of(starts[i, 0], lower[i], upper[i])
        params = runs.params_of(which)
        yield _TracedBatch(trace, which, i, params, P[i], x0, lower[i], upper[i], scale)


class _OwnProblems:
    """The user's own F for each run of a traced batch, from a problem built with plain numbers."""

    def __init__(self, solver: ScenarioSolver, batch: _TracedBatch) -> None:
        self._solver, self._batch = solver, batch
        self.differs = np.zeros(len(batch.runs), dtype=bool)  # the problem is not the traced one
        # Each run's last judged point, and the outputs there, which spare one more build.
        self._judged: dict[int, tuple[bytes, RunOutputs]] = {}

    def problem(self, run: int) -> Problem:
        return self._solver.problem(self._batch.params[run])

    def values(self, runs: Array, X: Array, errors: Errors) -> Array:
        f = np.full_like(X, np.nan)
        for k, i in enumerate(runs.tolist()):
            problem = self._problem_as_traced(i)
            if problem is None:
                self.differs[i] = True
                errors[k] = LookupError()  # any error but one of the domain ends the run
                continue
            raised: Errors = {}
            f[k] = problem.values(X[k : k + 1], raised)
            if raised:
                errors[k] = raised[0]
            if problem.outputs is not None:
                self._judged[i] = X[k].tobytes(), outputs_of(problem, X[k], False)
        return f

    def outputs(self, run: int, x: Array, solved: bool) -> RunOutputs:
        """Return a run's outputs at its final point. Those of a failed run give only shapes."""
        point, (outputs, failure) = self._judged.get(run, (b"", (Outputs(), "")))
        if solved and (point != x.tobytes() or failure):
            return outputs_of(self.problem(run), x, self._solver.raise_bugs)
        return outputs, failure

    def _problem_as_traced(self, run: int) -> Problem | None:
        """Return the run's problem, unless its variables or bounds differ from the trace's.

        The bounds must agree to the last bit, since a solution lies within them exactly.
        """
        try:
            problem = self.problem(run)
        except InputError:
            return None
        batch, reference = self._batch, self._batch.reference
        agrees = (
            problem.names == reference.names
            and all_true(problem.equations == reference.equations)
            and all_true(problem.lower == batch.lower[run])
            and all_true(problem.upper == batch.upper[run])
        )
        return problem if agrees else None


def _no_outputs(count: int) -> list[RunOutputs]:
    return [(Outputs(), "")] * count
