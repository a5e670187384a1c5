"""A chunk's results as rows of the two datasets."""

from dataclasses import asdict
from typing import Any
from zlib import crc32

import numpy as np
import pyarrow as pa

from problems.arrays import Array
from problems.problem import Problem
from runner.config.parameters import canonical
from runner.planning.plan import Chunk
from runner.storage.columns import PARAMETER_TYPES, RUNS, Tables, declared, setting, table, vectors
from runner.storage.keys import Range, Series, run_ids
from solvers import Results
from solvers.core.history import LABELLED
from solvers.parametric.results import ScenarioResults

BITS = 22  # of a stored location: well within the least blur, and few enough to repeat
CAUSES = {"crashed": "crash", "time_limit": "limit", "model_error": "error"}  # by status


def tabulate(
    chunk: Chunk, results: Results, located: dict[str, Array], like: Problem, busy: float
) -> Tables:
    """In a study, a run has names and bounds of its own where they are not `like` the case's.

    `busy` is the chunk's CPU time over its wall time.
    """
    solved, history = results.solved, results.history
    sizes, own = np.full(len(chunk), results.x.shape[1]), dict[str, Any]()
    if isinstance(results, ScenarioResults):
        sizes = np.fromiter(map(len, results.names), int)
        own = _own(results, sizes, like)
    fraction, exponent = np.frexp(located["x"])
    location = np.ldexp(np.round(fraction * 2**BITS), exponent - BITS) + 0.0
    identity, steps = _identity(chunk, results.x0, sizes), np.diff(history.offsets)
    runs = vars(results) | own | identity
    runs |= {name: vectors(runs[name], sizes) for name in ("x0", "x", "f")}
    runs |= {
        "location": vectors(location, sizes, ~solved),
        "pinned": vectors(located["pinned"] == 1, sizes, ~solved),
        "blur": np.where(solved, located["blur"], np.nan),
        "singular": located["singular"],
        "cpu_seconds": results.seconds * busy,
    }
    labels = pa.array([label or None for label in history.labels], pa.string())
    iterates = history.columns | {"run_id": np.repeat(identity["run_id"], steps)}
    iterates |= {name: labels.take(iterates[name]) for name in LABELLED}
    if chunk.history == "full":
        iterates["x"] = vectors(iterates["x"], np.repeat(sizes, steps))
    for name, values in results.outputs.items():
        flat, title = values.reshape(len(values), -1), f"output_{name}"
        scalar = values.ndim == 1
        runs[title] = (
            pa.array(values, mask=np.isnan(values)) if scalar else vectors(flat, None, ~solved)
        )
    return Tables(_runs(runs), table(declared("history", chunk.history), iterates, steps.sum()))


def failed(chunk: Chunk, x0: Array, status: str, message: str) -> Tables:
    """The row of one run that took its process with it. All that we know of it is its start."""
    known = _identity(chunk, x0, np.array([x0.size])) | {"status": [status], "message": [message]}
    known |= {"cause": [CAUSES[status]]}
    known |= {"x0": x0, "x": x0, "f": np.full_like(x0, np.nan)}
    if chunk.part is not None:
        known["own_names"] = pa.array([[]])
    history = table(declared("history", chunk.history), known, 1)
    return Tables(_runs(known), history[: int(chunk.history != "none")])


def _runs(values: dict[str, Any]) -> pa.Table:
    rows = table(RUNS, values, len(values["run_id"]))
    for name in values:
        if name.startswith(("param_", "output_", "solver_")):
            rows = rows.append_column(name, values[name])
    return rows


def _own(results: ScenarioResults, sizes: Array, like: Problem) -> dict[str, Any]:
    alike = np.fromiter((names == like.names for names in results.names), bool)
    names = [None if same else own for same, own in zip(alike, results.names, strict=True)]
    found = {"own_names": pa.array(names, RUNS["own_names"].type)}
    for key in ("lower", "upper"):
        bounds, same = getattr(results, key), alike
        if alike.any():
            same = alike & (bounds[:, : like.n] == getattr(like, key)).all(axis=1)
        found[f"own_{key}"] = vectors(bounds, sizes, same)
    return found


def _identity(chunk: Chunk, x0: Array, sizes: Array) -> dict[str, Any]:
    count, numbers, found = len(chunk), np.arange(chunk.first, chunk.stop), {}
    if (part := chunk.part) is not None:
        scenario, numbers = np.divmod(numbers, part.each)
        stored = part.stored()
        kinds = [pa.string(), *(PARAMETER_TYPES[kind] for kind in part.kinds.values())]
        for (name, values), kind in zip(stored.items(), kinds, strict=True):
            found[name] = pa.array(values, kind).take(scenario - part.first)
        found["scenario_number"] = scenario + 1
        # Its values stand in for its start, which may be a solution with last bits of its own.
        texts = map(repr, zip(*map(canonical, stored.values()), strict=True))
        x0 = np.array([[crc32(text.encode())] for text in texts], float)[scenario - part.first]
    found |= {f"solver_{name}": setting(name, value, count) for name, value in chunk.shown.items()}
    plain = Range(Series(chunk.case, chunk.method.name), chunk.first, chunk.stop)
    return found | {
        "run_id": run_ids(plain, asdict(chunk.solver), chunk.seed, x0),
        "problem": pa.repeat(chunk.model.name, count),
        "method": pa.repeat(chunk.method.name, count),
        "start": numbers + 1,
        "n": sizes,
        "case_id": pa.repeat(chunk.case, count),
    }
