"""The grid of problem x parameters x method x start, cut into chunks as they are needed."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

from problems.arrays import Array
from problems.problem import Problem
from runner.config import parameters
from runner.config.settings import Settings, Starts
from runner.planning.fingerprint import Fingerprint
from runner.planning.models import Model
from runner.starts.sequences import generate
from solvers.options import Options

Ranges = dict[str, list[tuple[int, int]]]  # of finished starts, [first, stop), by cell

MAX_CHUNK = 16_384  # runs; `pacing` cuts chunks further if their histories are long
CHUNK_WORK = 6e6  # in units of n^2 per run, each a little under a microsecond


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Case:
    """One problem with one choice of parameters."""

    model: Model
    params: dict[str, Any]  # those that the user set
    values: dict[str, Any]  # of all that the model declares, as JSON can hold them
    problem: Problem
    fingerprint: Fingerprint
    count: int  # of starts
    given: Array | None  # the starts, if they come from a file

    @cached_property
    def key(self) -> str:
        return digest([self.model.name, parameters.canonical(self.values)])


@dataclass(frozen=True)
class Chunk:
    """Starts first to stop - 1 of one case, with one method: all that a worker needs."""

    cell: str  # names the case and the method
    model: Model
    params: dict[str, Any]
    method: str
    first: int
    stop: int
    starts: Starts
    solver: Options
    seed: int
    history: str
    given: Array | None = None  # these starts, if they come from a file

    def __len__(self) -> int:
        return self.stop - self.first

    def points(self, problem: Problem) -> Array:
        if self.given is not None:
            return self.given
        return generate(self.starts, problem, self.seed, self.first, self.stop)

    def part(self, first: int, stop: int) -> "Chunk":
        given = None if self.given is None else self.given[first - self.first : stop - self.first]
        return replace(self, first=first, stop=stop, given=given)

    def pieces(self, size: int) -> Iterator["Chunk"]:
        for first in range(self.first, self.stop, size):
            yield self.part(first, min(first + size, self.stop))


def cell(case_key: str, method: str) -> str:
    return f"{case_key}/{method}"


@dataclass(frozen=True)
class Plan:
    settings: Settings
    cases: list[Case]

    @property
    def runs(self) -> int:
        return sum(case.count for case in self.cases) * len(self.settings.method)

    def missing(self, done: Ranges) -> Iterator[tuple[Case, Chunk]]:
        """Each gap between the finished ranges, however long."""
        settings = self.settings
        shared = settings.starts, settings.solver, settings.seed, settings.history
        for case in self.cases:
            for method in settings.method:
                key, at = cell(case.key, method), 0
                whole = Chunk(
                    key, case.model, case.params, method, 0, case.count, *shared, case.given
                )
                for first, stop in [*sorted(done.get(key, [])), (case.count, case.count)]:
                    if at < (end := min(first, case.count)):
                        yield case, whole.part(at, end)
                    at = max(at, stop)

    def chunks(self, done: Ranges) -> Iterator[Chunk]:
        for case, gap in self.missing(done):
            yield from gap.pieces(self.chunk_size(case))

    def starts(self, chunk: Chunk) -> Array:
        """As a worker would make them."""
        case = next(case for case in self.cases if chunk.cell == cell(case.key, chunk.method))
        return chunk.points(case.problem)

    def chunk_size(self, case: Case) -> int:
        n = case.problem.n
        by_memory = MAX_CHUNK * 5 // (5 + n) if self.settings.history == "full" else MAX_CHUNK
        return max(1, min(by_memory, int(CHUNK_WORK / n**2)))


def changed_options(solver: Options) -> dict[str, Any]:
    """The options that differ from the default, so that a new option leaves old run ids alone."""
    default = asdict(Options())
    changed = {name: value for name, value in asdict(solver).items() if value != default[name]}
    return dict(parameters.canonical(parameters.plain(changed)))
