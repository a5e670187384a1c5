"""The grid of problem x parameters x method x scenario x start, cut into chunks on demand."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.problem import Problem
from runner.config.settings import Settings, Starts
from runner.planning.contenders import Contender
from runner.planning.parcels import Parcel, sent
from runner.planning.studies import Study, StudyPart
from runner.starts.sequences import generate
from runner.storage.fingerprint import Fingerprint
from runner.storage.keys import Range, Series, case_id
from runner.storage.manifest import MethodEntry
from solvers.options import Options

MAX_CHUNK = 16_384  # runs; `pacing` cuts chunks further if their histories are long
CHUNK_WORK = 6e6  # in units of n^2 per run, each a little under a microsecond


@dataclass(frozen=True)
class Case:
    """One problem with one choice of parameters."""

    model: Parcel
    params: dict[str, Any]  # those that the user set
    values: dict[str, Any]  # of all that the model declares, as JSON can hold them
    probed: bytes  # the parameters of `problem`, pickled; in a study, perhaps a scenario's
    problem: Problem
    fingerprint: Fingerprint
    count: int  # of runs, for each method
    given: Array | None  # the starts, if they come from a file
    outputs: dict[str, Any]  # at the base case's solution; failing that, NaN in their shapes
    study: Study | None = None
    planned: dict[str, int] | None = None  # runs by contender, where they are not `count` for all

    @cached_property
    def key(self) -> str:
        return case_id(self.model.name, self.values)

    @cached_property
    def sent(self) -> bytes:
        return sent(self.params)


@dataclass(frozen=True)
class Chunk:
    """Runs first to stop - 1 of one case, with one method."""

    case: str  # its key
    model: Parcel
    params: bytes  # pickled
    probed: bytes  # likewise
    fingerprint: Fingerprint
    method: Parcel
    label: str  # of its contender
    shown: dict[str, Any]  # the options that have columns
    first: int
    stop: int
    starts: Starts
    solver: Options
    seed: int
    history: str
    given: Array | None = None  # these starts, or a scenario's, if they come from a file
    study: Study | None = None
    part: StudyPart | None = None  # in place of that, on a worker

    def __len__(self) -> int:
        return self.stop - self.first

    @property
    def range(self) -> Range:
        return Range(Series(self.case, self.label), self.first, self.stop)

    def points(self, problem: Problem) -> Array:
        """The starts of these runs; or in a study, those of each scenario."""
        if self.given is not None:
            return self.given
        if study := self.study or self.part:
            return generate(self.starts, problem, self.seed, 0, study.each)
        return generate(self.starts, problem, self.seed, self.first, self.stop)

    def between(self, first: int, stop: int) -> "Chunk":
        given = self.given
        if given is not None and self.study is None:
            given = given[first - self.first : stop - self.first]
        return replace(self, first=first, stop=stop, given=given)

    def travelling(self) -> "Chunk":
        """With all that a worker needs, and no more."""
        part = self.study.part(self.first, self.stop) if self.study else None
        return replace(self, study=None, part=part)

    def pieces(self, size: int) -> Iterator["Chunk"]:
        for first in range(self.first, self.stop, size):
            yield self.between(first, min(first + size, self.stop))


@dataclass(frozen=True)
class Plan:
    settings: Settings
    cases: list[Case]
    methods: list[Parcel]
    outside: dict[str, MethodEntry]  # the methods that are not ours
    contenders: list[Contender]
    shared: Options  # the folder's, from which contenders differ only along
    axes: list[str]

    @cached_property
    def labelled(self) -> dict[str, Contender]:
        return {contender.label(self.shared): contender for contender in self.contenders}

    def planned(self, case: Case) -> dict[str, int]:
        return case.planned or dict.fromkeys(self.labelled, case.count)

    @property
    def runs(self) -> int:
        return sum(sum(self.planned(case).values()) for case in self.cases)

    def missing(self, finished: Iterable[Range]) -> Iterator[tuple[Case, Chunk]]:
        """Each gap between the finished ranges, however long."""
        done: dict[Series, list[tuple[int, int]]] = {}
        for series, first, stop in sorted(finished):
            done.setdefault(series, []).append((first, stop))
        settings = self.settings
        for case in self.cases:
            for label, count in self.planned(case).items():
                contender = self.labelled[label]
                values = vars(contender.options) | contender.fixed
                whole = Chunk(
                    *(case.key, case.model, case.sent, case.probed, case.fingerprint),
                    *(
                        contender.method,
                        label,
                        {name: values[name] for name in self.axes},
                        0,
                        count,
                    ),
                    *(settings.starts, contender.options, settings.seed, settings.history),
                    *(case.given, case.study),
                )
                at = 0
                for first, stop in [*done.get(whole.range.series, []), (count, count)]:
                    if at < (end := min(first, count)):
                        yield case, whole.between(at, end)
                    at = max(at, stop)

    def chunks(self, finished: Iterable[Range]) -> Iterator[Chunk]:
        for case, gap in self.missing(finished):
            yield from gap.pieces(self.chunk_size(case))

    def start(self, chunk: Chunk) -> Array:
        """That of a lone run; none for a scenario, whose problem only a worker builds."""
        case = next(case for case in self.cases if case.key == chunk.case)
        return np.empty((1, 0)) if case.study else chunk.points(case.problem)

    def chunk_size(self, case: Case) -> int:
        n = case.problem.n
        by_memory = MAX_CHUNK * 5 // (5 + n) if self.settings.history == "full" else MAX_CHUNK
        return max(1, min(by_memory, int(CHUNK_WORK / n**2)))
