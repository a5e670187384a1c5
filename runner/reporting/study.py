"""A study: the answers of one model over its scenarios, as plain data in memory.

The sections on scenarios read nothing else, so `Results` and a results folder give the same report.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import InputError
from problems.labels.names import grouped
from runner.config import parameters
from runner.reporting.elements import check_names
from solvers.analysis.scenario_tables import ScenarioResults
from solvers.answers import Answer, labelled_answer
from solvers.api import solve
from solvers.results import Results

BASE_SECONDS = 20.0  # the time limit of a base case that is solved only for the report
DEFAULT_VARIABLES = 4  # the blocks that stand in for the outputs of a model that has none
RUN_COLUMNS = ("solved", "status", "message", "residual", "k_total")


@dataclass(frozen=True)
class Request:
    """What the user asked to see, and under which names."""

    outputs: list[str] = field(default_factory=list)  # outputs, blocks, or entries of either
    variables: list[str] = field(default_factory=list)  # these come before the outputs
    labels: Mapping[str, str] = field(default_factory=dict)

    def label(self, name: str) -> str:
        return self.labels.get(name, name)

    def stems(self, outputs: Sequence[str], variables: Sequence[str]) -> list[str]:
        """Return the blocks of these variables that a study with these outputs needs."""
        blocks = grouped(variables)
        wanted = [*self.variables, *self.outputs]
        if not (wanted or outputs):
            return list(blocks)[:DEFAULT_VARIABLES]
        return [
            stem
            for stem, entries in blocks.items()
            if stem not in outputs and any(name == stem or name in entries for name in wanted)
        ]


@dataclass(frozen=True)
class Study:
    """One run of each scenario: its first solved one, or else its first."""

    name: str
    scenarios: Sequence[str]  # their names, or else their numbers
    named: bool
    sampled: bool
    parameters: dict[str, Array]  # by title; numbers, or text as a folder stores it
    defaults: dict[str, Any]  # of those parameters, where they are known
    runs: dict[str, Array]  # the RUN_COLUMNS
    outputs: dict[str, Answer]
    blocks: dict[str, Answer]  # of variables; only those of `Request.stems`
    variables: Sequence[str]  # the names of all
    count: int  # of scenarios; a very large study holds only some of them
    failed: int  # of all `count`
    repeated: bool  # whether some scenario has several runs
    noun: str = "scenario"  # or "start", for runs without scenarios
    distributions: Mapping[str, str] = field(default_factory=dict)  # of a stored sample, as text

    def __post_init__(self) -> None:
        """Tell each answer of its scenarios, in the same way whatever their source."""
        names = self.scenarios if self.named else None
        columns = {title: values.tolist() for title, values in self.parameters.items()}
        for answers in (self.outputs, self.blocks):
            for name, answer in answers.items():
                answers[name] = replace(
                    answer, scenarios=names, parameters=columns, sampled=self.sampled
                )

    def __len__(self) -> int:
        return len(self.scenarios)

    def answers(self) -> dict[str, Answer]:
        return self.blocks | self.outputs

    def find(self, name: str) -> Answer | None:
        """Return an output, a block or one entry of either."""
        if name in self.answers():
            return self.answers()[name]
        for answer in self.answers().values():
            if name in (entries := answer.entry_names()):
                one = slice(entries.index(name), entries.index(name) + 1)
                base = None if answer.base is None else answer.base[one]
                values = answer.values[:, one]
                return replace(answer, name=name, axes=(), labels=[()], values=values, base=base)
        return None

    def chosen(self, request: Request) -> list[Answer]:
        """Return what the user asked for, in that order; by default, every output."""
        usual = self.outputs or ([] if request.variables else self.blocks)
        names = dict.fromkeys([*request.variables, *(request.outputs or usual)])
        return [answer for answer in map(self.find, names) if answer is not None]

    def answer_names(self) -> set[str]:
        """Return the names that `outputs=` may give."""
        entries = (name for answer in self.outputs.values() for name in answer.entry_names())
        return {*self.outputs, *entries, *self.variables, *grouped(self.variables)}

    def names(self) -> set[str]:
        """Return the names that a label may replace."""
        labels = (label for answer in self.answers().values() for label in answer.labels)
        parts = {part for label in labels for part in label if isinstance(part, str)}
        scenarios = self.scenarios if self.named else ()
        return self.answer_names() | parts | {*self.parameters, *scenarios}


def check_request(request: Request, studies: list[Study], other_names: set[str]) -> None:
    """Refuse outputs and labels that name nothing in these studies, or in `other_names`."""
    if request.outputs and not studies:
        raise InputError("outputs are shown by scenario, and these results have no scenarios")
    if request.outputs:
        check_names("output", request.outputs, set().union(*(s.answer_names() for s in studies)))
    if request.labels:
        check_names("name", request.labels, other_names.union(*(s.names() for s in studies)))


def study_of(results: Results, request: Request) -> Study:
    """Return the study of results in memory. Without scenarios, each start stands for one."""
    values: dict[str, Array] = {}
    defaults = {}
    if isinstance(results, ScenarioResults):
        results = _with_base(results)
        table, runs = results.scenarios, results.shown_runs()
        scenarios, sampled, noun = table.labels(), results.sampled, "scenario"
        named = any(name != str(number) for number, name in enumerate(scenarios, 1))
        for column, own in zip(table.columns, table.values, strict=True):
            values[column.title] = _as_stored(own)
        defaults = parameters.stored_defaults(table)
    else:
        runs, named, sampled, noun = np.arange(len(results)), True, False, "start"
        scenarios = [f"start {run + 1}" for run in runs]
    outputs = list(results.outputs.names())
    return Study(
        name=request.label(results.problem.name),
        scenarios=scenarios,
        named=named,
        sampled=sampled,
        parameters=values,
        defaults=defaults,
        runs={name: getattr(results, name)[runs] for name in RUN_COLUMNS},
        outputs={name: _output(results, name, runs) for name in outputs},
        blocks={
            name: results.answer(name) for name in request.stems(outputs, results.problem.names)
        },
        variables=results.problem.names,
        count=len(runs),
        failed=int(np.count_nonzero(~results.solved[runs])),
        repeated=len(results) > len(runs),
        noun=noun,
    )


def _output(results: Results, name: str, runs: Array) -> Answer:
    """Return an output of these runs. `Results.answer` would prefer a variable of that name."""
    axes, labels, values = results.outputs.table(name, 1)
    answer = labelled_answer(name, axes, labels, values[runs])
    base = results.base if isinstance(results, ScenarioResults) else None
    if base is None or name not in base.outputs.names():
        return answer
    axes, labels, values = base.outputs.table(name)
    at_base = labelled_answer(name, axes, labels, values[None])
    return replace(answer, base=at_base.values_at(answer.labels)[0])


def _with_base(results: ScenarioResults) -> ScenarioResults:
    """Solve the base case, as a sweep does, unless that has been done or cannot be."""
    if results.base is None and results.build is not None:
        with suppress(InputError):
            base = solve(results.build({}), time_limit=BASE_SECONDS, progress=False)
            return replace(results, base=base) if base.solved else results
    return results


def _as_stored(values: Sequence[Any]) -> Array:
    """Return a parameter's values as they come from a folder."""
    plain = parameters.labelled(list(values))
    kind = parameters.kind_of(plain)
    stored = [parameters.stored(value, kind) for value in plain]
    return np.array(stored, object if kind == "text" else None)
