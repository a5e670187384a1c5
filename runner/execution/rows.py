"""A chunk's results as rows of the two datasets."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pyarrow as pa

from problems.arrays import Array
from runner.planning.plan import Chunk
from runner.storage.columns import RUNS, Tables, declared, table
from runner.storage.keys import run_ids
from solvers import Results
from solvers.distinct.location import Locations

BITS = 22  # of a stored location: well within the least blur, and few enough to repeat
CAUSES = {"crashed": "crash", "time_limit": "limit", "model_error": "error"}  # by status


def tabulate(chunk: Chunk, results: Results, located: Locations) -> Tables:
    """`located` holds the solved runs."""
    identity, history = _identity(chunk, results.x0), results.history
    labels = pa.array([label or None for label in history.labels], pa.string())
    iterates = history.columns | {
        "run_id": np.repeat(identity["run_id"], np.diff(history.offsets)),
        "phase": labels.take(history.columns["phase"]),
        "rung": labels.take(history.columns["rung"]),
    }
    return Tables(
        table(RUNS, vars(results) | _location(results.solved, located) | identity, len(chunk)),
        table(declared("history", chunk.history), iterates, len(iterates["run_id"])),
    )


def failed(chunk: Chunk, x0: Array, status: str, message: str) -> Tables:
    """The row of one run that took its process with it. All that we know of it is its start."""
    known = _identity(chunk, x0) | {"status": [status], "message": [message]}
    known |= {"cause": [CAUSES[status]]}
    known |= {"x0": x0, "x": x0, "f": np.full_like(x0, np.nan)}
    history = table(declared("history", chunk.history), known, 1)
    return Tables(table(RUNS, known, 1), history[: int(chunk.history != "none")])


def _location(solved: Array, located: Locations) -> dict[str, Any]:
    """The columns by which solutions are told apart."""
    fraction, exponent = np.frexp(located.x)
    values = {
        "location": np.ldexp(np.round(fraction * 2**BITS), exponent - BITS) + 0.0,
        "blur": located.blur,
        "pinned": located.pinned,
    }
    rows = table({name: RUNS[name] for name in values}, values, len(located.x))
    rows = rows.take(pa.array(np.cumsum(solved) - 1, mask=~solved))
    singular = solved.copy()
    singular[solved] = located.singular
    return {name: rows[name] for name in values} | {"singular": singular}


def _identity(chunk: Chunk, x0: Array) -> dict[str, Any]:
    count, n = x0.shape
    return {
        "run_id": run_ids(chunk.range, asdict(chunk.solver), chunk.seed, x0),
        "problem": pa.repeat(chunk.model.name, count),
        "method": pa.repeat(chunk.method.name, count),
        "start": np.arange(chunk.first, chunk.stop) + 1,
        "n": np.full(count, n),
        "case_id": pa.repeat(chunk.case, count),
    }
