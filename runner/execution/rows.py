"""A chunk's results as tables for the two datasets, and their delivery to the results folder.

A worker that can reach the folder writes the tables there as drafts, batch by batch, and sends the
client only a receipt. Any other worker sends the tables themselves, so no shared disk is needed.
"""

import pickle
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any, Self
from zlib import crc32

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from problems.arrays import Array
from problems.errors import InputError
from problems.problem import Problem
from runner.config.parameters import canonical
from runner.errors import SweepError
from runner.execution.sizing import MAX_PART_BYTES
from runner.planning.plan import Chunk
from runner.storage.columns import (
    PARAMETER_TYPES,
    RUNS,
    Tables,
    declared,
    option_column,
    table,
    vectors,
)
from runner.storage.folder import Folder
from runner.storage.keys import Range, Series, run_ids
from runner.storage.manifest import Manifest
from runner.storage.parts import GROUP_BYTES, GrowingPart, Receipt
from solvers import Results
from solvers.analysis.scenario_tables import ScenarioResults
from solvers.results import LABELLED

# A solution's location is stored to this many bits: far finer than solutions can be told apart,
# and coarse enough that runs which found the same one mostly store the same numbers.
LOCATION_BITS = 22
CAUSES = {"crashed": "crash", "time_limit": "limit", "model_error": "error"}  # by status
DESTINATION = "destination"  # its name among the inputs that tasks share
MIN_DRAFT_BYTES = 2**16  # smaller tables cost the client no more than a receipt does


def tabulate(
    chunk: Chunk,
    results: Results,
    located: dict[str, Array],
    case_problem: Problem,
    cpu_share: float,
) -> Tables:
    """Return a row for each run, and one for each iterate of its history.

    `located` tells the solutions apart, and `cpu_share` is the chunk's CPU time over its wall time.
    Scenarios may differ in size, so each run's vectors are cut to its own number of variables.
    """
    solved, history = results.solved, results.history
    sizes = np.full(len(chunk), results.x.shape[1])
    own: dict[str, Any] = {}
    if isinstance(results, ScenarioResults):
        sizes = np.fromiter(map(len, results.names), int)
        own = _own_names_and_bounds(results, sizes, case_problem)
    fraction, exponent = np.frexp(located["x"])
    location = np.ldexp(np.round(fraction * 2**LOCATION_BITS), exponent - LOCATION_BITS) + 0.0
    identity = _identifying_columns(chunk, results.x0, sizes)
    runs = vars(results) | own | identity
    runs |= {name: vectors(runs[name], sizes) for name in ("x0", "x", "f")}
    runs |= {
        "location": vectors(location, sizes, ~solved),
        "pinned": vectors(located["pinned"] == 1, sizes, ~solved),
        "blur": np.where(solved, located["blur"], np.nan),
        "singular": located["singular"],
        "cpu_seconds": results.seconds * cpu_share,
    }
    for name, values in results.outputs.items():
        if values.ndim == 1:
            runs[f"output_{name}"] = pa.array(values, mask=np.isnan(values))
        else:
            runs[f"output_{name}"] = vectors(values.reshape(len(values), -1), None, ~solved)

    steps = np.diff(history.offsets)
    labels = pa.array([label or None for label in history.labels], pa.string())
    iterates = history.columns | {"run_id": np.repeat(identity["run_id"], steps)}
    iterates |= {name: labels.take(iterates[name]) for name in LABELLED}
    if chunk.history == "full":
        iterates["x"] = vectors(iterates["x"], np.repeat(sizes, steps))
    return Tables(
        _runs_table(runs), table(declared("history", chunk.history), iterates, steps.sum())
    )


def tabulate_failure(chunk: Chunk, x0: Array, status: str, message: str) -> Tables:
    """Return the row of one run that took its process with it. All that we know is its start."""
    known = _identifying_columns(chunk, x0, np.array([x0.size])) | {
        "status": [status],
        "message": [message],
    }
    known |= {"cause": [CAUSES[status]]}
    known |= {"x0": x0, "x": x0, "f": np.full_like(x0, np.nan)}
    if chunk.scenarios is not None:
        known["own_names"] = pa.array([[]])
    history = table(declared("history", chunk.history), known, 1)
    return Tables(_runs_table(known), history[: int(chunk.history != "none")])


def _runs_table(values: dict[str, Any]) -> pa.Table:
    """Return the declared columns, and those of the parameters, outputs and options."""
    rows = table(RUNS, values, len(values["run_id"]))
    for name in values:
        if name.startswith(("param_", "output_", "solver_")):
            rows = rows.append_column(name, values[name])
    return rows


def _own_names_and_bounds(
    results: ScenarioResults, sizes: Array, case_problem: Problem
) -> dict[str, Any]:
    """Return each scenario's names and bounds, or null where they are those of its case."""
    alike = np.fromiter((names == case_problem.names for names in results.names), bool)
    names = [None if same else own for same, own in zip(alike, results.names, strict=True)]
    found = {"own_names": pa.array(names, RUNS["own_names"].type)}
    for key in ("lower", "upper"):
        bounds, same = getattr(results, key), alike
        if alike.any():
            same = alike & (bounds[:, : case_problem.n] == getattr(case_problem, key)).all(axis=1)
        found[f"own_{key}"] = vectors(bounds, sizes, same)
    return found


def _identifying_columns(chunk: Chunk, x0: Array, sizes: Array) -> dict[str, Any]:
    """Return the columns that say which run each row is. `sizes` are the numbers of variables."""
    count = len(chunk)
    numbers = np.arange(chunk.first, chunk.stop)
    found = {}
    scenarios = chunk.scenarios
    if scenarios is not None:
        scenario, numbers = np.divmod(numbers, scenarios.starts_each)
        stored = scenarios.stored_columns()
        kinds = [pa.string(), *(PARAMETER_TYPES[kind] for kind in scenarios.kinds.values())]
        for (name, values), kind in zip(stored.items(), kinds, strict=True):
            found[name] = pa.array(values, kind).take(scenario - scenarios.first)
        found["scenario_number"] = scenario + 1
        # The run id hashes a scenario's values in place of its start. That start may be the base
        # solution, whose last bits differ between machines.
        texts = map(repr, zip(*map(canonical, stored.values()), strict=True))
        x0 = np.array([[crc32(text.encode())] for text in texts], float)[scenario - scenarios.first]
    found |= {
        f"solver_{name}": option_column(name, value, count)
        for name, value in chunk.varied_options.items()
    }
    plain = Range(Series(chunk.case, chunk.method), chunk.first, chunk.stop)
    return found | {
        "run_id": run_ids(plain, asdict(chunk.solver), chunk.seed, x0),
        "problem": pa.repeat(chunk.model, count),
        "method": pa.repeat(chunk.method, count),
        "start": numbers + 1,
        "n": sizes,
        "case_id": pa.repeat(chunk.case, count),
    }


@dataclass(frozen=True)
class Destination:
    """The results folder, as a worker is told of it."""

    folder: bytes  # pickled, since opening it may fail on a worker
    manifest: bytes  # pickled
    marker: str  # a new file of the client's, which tells its folder from another at that path


@dataclass(frozen=True)
class Delivery:
    """What the client gets back for a chunk: the results of its first `runs` runs, mostly all."""

    content: Mapping[Range, Tables] | Receipt
    runs: int
    solved: int  # runs
    nbytes: int  # of the tables
    seconds: float


@lru_cache(maxsize=1)
def open_destination(destination: Destination) -> tuple[Folder, Manifest] | None:
    """Return the client's folder and its manifest, if this process can write there."""
    with suppress(InputError, SweepError, OSError):
        folder = pickle.loads(destination.folder)
        if folder.is_file(destination.marker):
            folder.delete(folder.draft(b""))
            return folder, pickle.loads(destination.manifest)
    return None


class Collector:
    """Takes the tables of a chunk's batches, in order, and makes its Delivery in bounded memory.

    It holds the tables until they are worth a draft. If writing fails, it delivers only those that
    it held, so the client will try to write them, and say what is wrong.
    """

    def __init__(self, destination: Destination) -> None:
        self.destination = destination
        self.held: dict[Range, Tables] = {}
        self.part: GrowingPart | None = None
        self.runs = self.solved = self.nbytes = 0  # of all that has been taken

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._drop_part()

    def _drop_part(self) -> None:
        part, self.part = self.part, None
        if part:
            with suppress(SweepError):
                part.close()

    def add(self, batch: Range, tables: Tables) -> bool:
        """Take a batch if it fits with the others. Return whether there is room for another."""
        try:
            if self.part is None:
                self.held[batch] = tables
                worthwhile = self.nbytes + tables.nbytes > MIN_DRAFT_BYTES
                if worthwhile and (opened := open_destination(self.destination)):
                    self.part = GrowingPart(*opened)
                    self.part.add(self.held)
            elif not self.part.add({batch: tables}):
                return False
        except SweepError:
            self._drop_part()
            return False
        self.runs += len(tables.runs)
        self.solved += _count_solved(tables)
        self.nbytes += tables.nbytes
        return self.nbytes < (MAX_PART_BYTES if self.part else GROUP_BYTES)

    def deliver(self, seconds: float) -> Delivery:
        if self.part:
            with suppress(SweepError):
                return Delivery(self.part.finish(), self.runs, self.solved, self.nbytes, seconds)
        return enclose(self.held, seconds)


def enclose(finished: Mapping[Range, Tables], seconds: float) -> Delivery:
    """Return a delivery that holds the tables themselves."""
    return Delivery(
        finished,
        runs=sum(len(tables.runs) for tables in finished.values()),
        solved=sum(map(_count_solved, finished.values())),
        nbytes=sum(tables.nbytes for tables in finished.values()),
        seconds=seconds,
    )


def _count_solved(tables: Tables) -> int:
    return int(pc.sum(tables.runs["solved"]).as_py())
