"""The plan of a sweep: which runs it has, and the chunks in which they go to the workers.

A *case* is one model with one choice of parameters. A *contender* is one method with one choice of
options. The runs of one case with one contender form a *series*, and are numbered from 0: one run
for each start. If the case has scenarios, with k starts each, then run i is start i % k of
scenario i // k. A *chunk* is a range of one series, which a worker solves in one batch or more.

A plan may have a billion runs, so chunks and their starts are made only when they are needed.
"""

import json
import pickle
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.outputs import Outputs
from problems.parametric_model import ParametricModel
from problems.problem import Problem
from problems.scenarios import Scenarios
from runner.config import hashes, parameters
from runner.config.settings import Settings, StartSource
from runner.shipping.shipment import Shipment, pickle_parameters
from runner.starts import generate_starts
from runner.storage.fingerprint import Fingerprint
from runner.storage.keys import Range, Series, case_id
from runner.storage.manifest import MethodEntry
from solvers.methods.registry import named
from solvers.options import Options

MAX_BATCH = 16_384  # runs; batches are smaller still if they prove slow or large
BATCH_WORK = 6e6  # a run counts as n^2 units of work, each a little under a microsecond

BaseSolution = tuple[tuple[str, ...], Array]  # the names and levels at the default parameters


@dataclass(frozen=True)
class Contender:
    """A method with one choice of its options."""

    method: Shipment
    options: Options
    fixed: dict[str, Any]  # the options that the method sets itself, as JSON can hold them

    @staticmethod
    def of(method: Shipment, options: Options) -> "Contender":
        return Contender(method, options, parameters.labelled(dict(named(method.name).fixed)))

    def label(self, shared: Options) -> str:
        """Return the method's name and the options that differ from `shared`: "auto tol=1e-08"."""
        words = [
            f"{name}={json.dumps(parameters.canonical(value))}"
            for name, value in vars(self.options).items()
            if value != getattr(shared, name) and name not in self.fixed
        ]
        return " ".join([self.method.name, *words])


def parse_label(label: str) -> tuple[str, dict[str, Any]]:
    """Return the method's name and the options in a contender's label."""
    method, *words = label.split(" ")
    pairs = (word.partition("=") for word in words)
    return method, {name: json.loads(value) for name, _, value in pairs}


@dataclass(frozen=True)
class CaseScenarios:
    """All the scenarios of a case: the rows of a table, or a sample from distributions."""

    table: Scenarios
    starts_each: int
    base: BaseSolution | None = None  # only with starts=base

    @property
    def titles(self) -> list[str]:
        return [column.title for column in self.table.columns]

    @cached_property
    def kinds(self) -> dict[str, parameters.Kind]:
        """The type in which each column is stored, by its title."""
        if self.table.distributions:
            pairs = zip(self.titles, self.table.distributions, strict=True)
            return {title: "int" if own.is_integer else "float" for title, own in pairs}
        return dict(zip(self.titles, map(parameters.kind_of, self.json_columns), strict=True))

    @cached_property
    def json_columns(self) -> list[list[Any]]:
        """The table's columns, as JSON can hold them. A sample has none."""
        return [parameters.labelled(list(column)) for column in self.table.values]

    def placeholders(self) -> dict[str, Any]:
        """Return the text that stands for each varied parameter in the case's key."""
        texts = [own.text for own in self.table.distributions]
        return dict(zip(self.titles, texts or ["scenarios"] * len(self.titles), strict=True))

    def hash(self, count: int) -> str:
        """Hash the first `count` scenarios of a table. For a sample, return an empty string."""
        if self.table.distributions:
            return ""
        columns = zip(self.titles, self.json_columns, strict=False)
        values = {title: column[:count] for title, column in columns}
        names = self.table.names and list(self.table.names[:count])
        return hashes.digest([parameters.canonical(values), names])

    def for_runs(self, first_run: int, stop_run: int) -> "ChunkScenarios":
        """Return the scenarios to which these runs belong."""
        first = first_run // self.starts_each
        stop = (stop_run - 1) // self.starts_each + 1
        outline = replace(
            self.table,
            columns=[replace(column, whole=None) for column in self.table.columns],
            values=[],
            names=self.table.names and self.table.names[first:stop],
        )
        return ChunkScenarios(
            outline=outline,
            first=first,
            stop=stop,
            values=pickle_parameters([list(column[first:stop]) for column in self.table.values]),
            json_columns=[column[first:stop] for column in self.json_columns],
            kinds=self.kinds,
            starts_each=self.starts_each,
            base=self.base,
        )


@dataclass(frozen=True)
class ChunkScenarios:
    """Scenarios `first` to `stop - 1`, as they travel. A sample is drawn where it is solved."""

    outline: Scenarios  # without its values and the model's defaults, which may be large
    first: int
    stop: int
    values: bytes  # the table's columns, pickled
    json_columns: list[list[Any]]
    kinds: dict[str, parameters.Kind]
    starts_each: int
    base: BaseSolution | None
    skipped: int = 0  # the scenarios in `values` that come before `first`

    def for_runs(self, first_run: int, stop_run: int) -> "ChunkScenarios":
        """Return those of these scenarios to which these runs belong."""
        first = first_run // self.starts_each
        stop = (stop_run - 1) // self.starts_each + 1
        own = slice(first - self.first, stop - self.first)
        return replace(
            self,
            outline=replace(self.outline, names=self.outline.names and self.outline.names[own]),
            first=first,
            stop=stop,
            json_columns=[column[own] for column in self.json_columns],
            skipped=self.skipped + own.start,
        )

    def table(self, model: ParametricModel) -> Scenarios:
        """Rebuild these scenarios, given the model with the case's parameters fixed."""
        table = self.outline.based_on(model.all_values({}))
        if table.distributions:
            return table.part(self.first, self.stop)
        count = self.stop - self.first
        own = slice(self.skipped, self.skipped + count)
        values = [column[own] for column in pickle.loads(self.values)]
        return replace(table, values=values, count=count, first=self.first)

    def stored_columns(self) -> dict[str, list[Any]]:
        """Return each scenario's name and values, by their columns in the results."""
        sampled = self.outline.distributions
        values = self.outline.part(self.first, self.stop).values if sampled else self.json_columns
        names = self.outline.names or map(str, range(self.first + 1, self.stop + 1))
        return {"scenario": list(names)} | {
            f"param_{title}": [parameters.stored(value, kind) for value in column]
            for (title, kind), column in zip(self.kinds.items(), values, strict=True)
        }


@dataclass(frozen=True)
class CaseInputs:
    """What a worker needs of a case, besides its model."""

    params: bytes  # those that the user set, pickled
    inspected_params: bytes
    fingerprint: Fingerprint


@dataclass(frozen=True)
class Case:
    """A model with one choice of parameters, and perhaps with scenarios that vary others."""

    model: Shipment
    params: dict[str, Any]  # those that the user set
    values: dict[str, Any]  # of all parameters that the model declares, as JSON can hold them
    # The parameters of `problem`, pickled. They are a scenario's if the model rejects its defaults.
    inspected_params: bytes
    problem: Problem
    fingerprint: Fingerprint
    count: int  # of runs for each contender
    given_starts: Array | None  # from a file or an array
    outputs: Outputs  # at the base solution, or else NaN in the shape of each
    scenarios: CaseScenarios | None = None
    planned: dict[str, int] | None = None  # runs by contender's label, if not `count` for all

    @cached_property
    def key(self) -> str:
        return case_id(self.model.name, self.values)

    @cached_property
    def inputs(self) -> CaseInputs:
        return CaseInputs(pickle_parameters(self.params), self.inspected_params, self.fingerprint)


@dataclass(frozen=True)
class Chunk:
    """Runs `first` to `stop - 1` of one series.

    It only names its model, its method and its case. Those may be large, and many chunks share
    them, so they travel apart: see `Plan.shared_inputs`.
    """

    case: str  # its key
    model: str
    method: str
    built_in: bool  # whether both the model and the method are equisweep's own
    label: str  # of its contender
    varied_options: dict[str, Any]  # the options that have columns in the results
    first: int
    stop: int
    starts: StartSource
    solver: Options
    seed: int
    history: str
    max_batch: int  # runs
    first_batch: int = 1  # runs; the worker sizes the later batches itself
    max_seconds: float = 0.0  # after which the worker begins no other batch
    given_starts: Array | None = None  # of these runs; with scenarios, those of each scenario
    all_scenarios: CaseScenarios | None = None  # on the client
    scenarios: ChunkScenarios | None = None  # on a worker

    def __len__(self) -> int:
        return self.stop - self.first

    @property
    def range(self) -> Range:
        return Range(Series(self.case, self.label), self.first, self.stop)

    @property
    def input_names(self) -> list[str]:
        """The names of its model, its method and its case among the shared inputs."""
        return [f"model/{self.model}", f"method/{self.method}", f"case/{self.case}"]

    def starting_points(self, problem: Problem) -> Array:
        """Return the (runs, n) starts of this chunk; with scenarios, those of one scenario."""
        if self.given_starts is not None:
            return self.given_starts
        if scenarios := self.all_scenarios or self.scenarios:
            return generate_starts(self.starts, problem, self.seed, 0, scenarios.starts_each)
        return generate_starts(self.starts, problem, self.seed, self.first, self.stop)

    def between(self, first: int, stop: int) -> "Chunk":
        """Return a part of this chunk. The numbers count from the beginning of the series."""
        starts = self.given_starts
        if starts is not None and self.all_scenarios is None and self.scenarios is None:
            starts = starts[first - self.first : stop - self.first]
        scenarios = self.scenarios and self.scenarios.for_runs(first, stop)
        return replace(self, first=first, stop=stop, given_starts=starts, scenarios=scenarios)

    def pieces(self, size: int) -> Iterator["Chunk"]:
        for first in range(self.first, self.stop, size):
            yield self.between(first, min(first + size, self.stop))

    def for_worker(self) -> "Chunk":
        """Return a copy that holds only its own scenarios."""
        if self.all_scenarios is None:
            return self
        own = self.all_scenarios.for_runs(self.first, self.stop)
        return replace(self, all_scenarios=None, scenarios=own)


@dataclass(frozen=True)
class Plan:
    """Every case with every contender."""

    settings: Settings
    cases: list[Case]
    methods: list[Shipment]
    outside_methods: dict[str, MethodEntry]  # those that are not built in
    contenders: list[Contender]
    shared_options: Options  # those of the folder
    axes: list[str]  # the options in which a contender may differ from those

    @cached_property
    def contenders_by_label(self) -> dict[str, Contender]:
        return {contender.label(self.shared_options): contender for contender in self.contenders}

    def planned(self, case: Case) -> dict[str, int]:
        """Return the number of runs of this case, by contender's label."""
        return case.planned or dict.fromkeys(self.contenders_by_label, case.count)

    @property
    def runs(self) -> int:
        return sum(sum(self.planned(case).values()) for case in self.cases)

    def shared_inputs(self) -> dict[str, Shipment | CaseInputs]:
        """Return all that chunks refer to, by the names in `Chunk.input_names`."""
        return {
            **{f"model/{case.model.name}": case.model for case in self.cases},
            **{f"method/{method.name}": method for method in self.methods},
            **{f"case/{case.key}": case.inputs for case in self.cases},
        }

    def gaps(self, finished: Iterable[Range]) -> Iterator[tuple[Case, Chunk]]:
        """Yield each range of runs that is not finished, however long, with its case."""
        done: dict[Series, list[tuple[int, int]]] = {}
        for series, first, stop in sorted(finished):
            done.setdefault(series, []).append((first, stop))
        for case in self.cases:
            for label, count in self.planned(case).items():
                whole = self._whole_series(case, label, count)
                position = 0
                for first, stop in [*done.get(whole.range.series, []), (count, count)]:
                    end = min(first, count)
                    if position < end:
                        yield case, whole.between(position, end)
                    position = max(position, stop)

    def runs_left(self, finished: Iterable[Range]) -> int:
        return sum(len(gap) for _, gap in self.gaps(finished))

    def batch_size(self, case: Case) -> int:
        """Return the most runs in a batch, as limited by memory and by the work of a run."""
        n = case.problem.n
        # A full history adds n numbers to the five or so that every iterate has.
        by_memory = MAX_BATCH * 5 // (5 + n) if self.settings.history == "full" else MAX_BATCH
        return max(1, min(by_memory, int(BATCH_WORK / max(n, 1) ** 2)))

    def start_of(self, chunk: Chunk) -> Array:
        """Return the (1, n) start of a single run, or (1, 0) if it has a scenario."""
        case = next(case for case in self.cases if case.key == chunk.case)
        # Only a worker builds the problem of a scenario, so we cannot know its start.
        return np.empty((1, 0)) if case.scenarios else chunk.starting_points(case.problem)

    def _whole_series(self, case: Case, label: str, count: int) -> Chunk:
        contender = self.contenders_by_label[label]
        options = vars(contender.options) | contender.fixed
        return Chunk(
            case=case.key,
            model=case.model.name,
            method=contender.method.name,
            built_in=case.model.kind == contender.method.kind == "library",
            label=label,
            varied_options={name: options[name] for name in self.axes},
            first=0,
            stop=count,
            starts=self.settings.starts,
            solver=contender.options,
            seed=self.settings.seed,
            history=self.settings.history,
            max_batch=self.batch_size(case),
            given_starts=case.given_starts,
            all_scenarios=case.scenarios,
        )
