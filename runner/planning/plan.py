"""The grid of problem x parameters x method x start, cut into chunks as they are needed."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from problems.arrays import Array
from problems.problem import Problem
from runner.config.settings import Settings, Starts
from runner.planning.parcels import Parcel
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
    problem: Problem
    fingerprint: Fingerprint
    count: int  # of starts
    given: Array | None  # the starts, if they come from a file

    @cached_property
    def key(self) -> str:
        return case_id(self.model.name, self.values)


@dataclass(frozen=True)
class Chunk:
    """Starts first to stop - 1 of one case, with one method: all that a worker needs."""

    case: str  # its key
    model: Parcel
    params: dict[str, Any]
    method: Parcel
    first: int
    stop: int
    starts: Starts
    solver: Options
    seed: int
    history: str
    given: Array | None = None  # these starts, if they come from a file

    def __len__(self) -> int:
        return self.stop - self.first

    @property
    def range(self) -> Range:
        return Range(Series(self.case, self.method.name), self.first, self.stop)

    def points(self, problem: Problem) -> Array:
        if self.given is not None:
            return self.given
        return generate(self.starts, problem, self.seed, self.first, self.stop)

    def between(self, first: int, stop: int) -> "Chunk":
        given = None if self.given is None else self.given[first - self.first : stop - self.first]
        return replace(self, first=first, stop=stop, given=given)

    def pieces(self, size: int) -> Iterator["Chunk"]:
        for first in range(self.first, self.stop, size):
            yield self.between(first, min(first + size, self.stop))


@dataclass(frozen=True)
class Plan:
    settings: Settings
    cases: list[Case]
    methods: list[Parcel]
    outside: dict[str, MethodEntry]  # the methods that are not ours

    @property
    def runs(self) -> int:
        return sum(case.count for case in self.cases) * len(self.methods)

    def missing(self, finished: Iterable[Range]) -> Iterator[tuple[Case, Chunk]]:
        """Each gap between the finished ranges, however long."""
        done: dict[Series, list[tuple[int, int]]] = {}
        for series, first, stop in sorted(finished):
            done.setdefault(series, []).append((first, stop))
        settings = self.settings
        shared = settings.starts, settings.solver, settings.seed, settings.history
        for case in self.cases:
            for method in self.methods:
                whole = Chunk(
                    case.key, case.model, case.params, method, 0, case.count, *shared, case.given
                )
                at = 0
                for first, stop in [*done.get(whole.range.series, []), (case.count, case.count)]:
                    if at < (end := min(first, case.count)):
                        yield case, whole.between(at, end)
                    at = max(at, stop)

    def chunks(self, finished: Iterable[Range]) -> Iterator[Chunk]:
        for case, gap in self.missing(finished):
            yield from gap.pieces(self.chunk_size(case))

    def starts(self, chunk: Chunk) -> Array:
        """As a worker would make them."""
        case = next(case for case in self.cases if case.key == chunk.case)
        return chunk.points(case.problem)

    def chunk_size(self, case: Case) -> int:
        n = case.problem.n
        by_memory = MAX_CHUNK * 5 // (5 + n) if self.settings.history == "full" else MAX_CHUNK
        return max(1, min(by_memory, int(CHUNK_WORK / n**2)))
