"""The schemas of the two datasets, and results as Arrow tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from problems.arrays import Array
from runner.config import parameters
from runner.planning.plan import Chunk, changed_options, digest
from solvers import Results
from solvers.draws import GOLDEN, mix, row_keys

VECTOR = pa.list_(pa.float64())
RUNS = pa.schema(
    {
        "run_id": pa.int64(),
        "problem": pa.string(),
        "method": pa.string(),
        "start": pa.int64(),
        "n": pa.int64(),
        "status": pa.string(),
        "solved": pa.bool_(),
        "message": pa.string(),
        "residual": pa.float64(),
        "merit": pa.float64(),
        "k_semi": pa.int64(),
        "k_total": pa.int64(),
        "j_global": pa.int64(),
        "f_evals": pa.int64(),
        "jac_evals": pa.int64(),
        "seconds": pa.float64(),
        "rung": pa.string(),
        "kept_start": pa.bool_(),
        "singular": pa.bool_(),
        "x0": VECTOR,
        "x": VECTOR,
        "f": VECTOR,
        "case_id": pa.string(),
    }
)
HISTORY = pa.schema(
    {
        "run_id": pa.int64(),
        "iteration": pa.int32(),
        "phase": pa.string(),
        "rung": pa.string(),
        "merit": pa.float64(),
        "residual": pa.float64(),
        "step": pa.float64(),
    }
)


KINDS = {"bool": pa.bool_(), "int": pa.int64(), "float": pa.float64(), "text": pa.string()}


def with_parameters(runs: pa.Table, manifest: dict[str, Any]) -> pa.Table:
    """With a column param_NAME for each parameter of the folder, and no others."""
    runs = runs.select(RUNS.names)
    cases = pc.unique(runs["case_id"])
    position = pc.index_in(runs["case_id"], cases)
    for name, kind in manifest["parameters"].items():
        values = [manifest["cases"][case]["params"].get(name) for case in cases.to_pylist()]
        column = pa.array([parameters.stored(value, kind) for value in values], KINDS[kind])
        runs = runs.append_column(f"param_{name}", column.take(position))
    return runs


def history_schema(detail: str) -> pa.Schema:
    return HISTORY.append(pa.field("x", VECTOR)) if detail == "full" else HISTORY


@dataclass(frozen=True)
class Tables:
    runs: pa.Table
    history: pa.Table

    @property
    def nbytes(self) -> int:
        return int(self.runs.nbytes + self.history.nbytes)


def run_ids(chunk: Chunk, x0: Array) -> Array:
    """A 63-bit hash of the problem, parameters, method, options, seed and start."""
    key = int(digest([chunk.cell, changed_options(chunk.solver), int(chunk.seed)]), 16)
    numbers = np.arange(chunk.first, chunk.stop, dtype=np.uint64)
    return (mix(row_keys(x0, key) + numbers * GOLDEN) >> 1).astype(np.int64)


def tabulate(chunk: Chunk, results: Results, singular: Array) -> Tables:
    identity, history = _identity(chunk, results.x0), results.history
    labels = pa.array([label or None for label in history.labels], pa.string())
    iterates = history.columns | {
        "run_id": np.repeat(identity["run_id"], np.diff(history.offsets)),
        "phase": labels.take(history.columns["phase"]),
        "rung": labels.take(history.columns["rung"]),
    }
    return Tables(
        _table(RUNS, vars(results) | {"singular": singular} | identity),
        _table(history_schema(chunk.history), iterates),
    )


def failed(chunk: Chunk, x0: Array, status: str, message: str) -> Tables:
    """The row of one run that took its process with it. All that we know of it is its start."""
    counts = dict.fromkeys(
        ["k_semi", "k_total", "j_global", "f_evals", "jac_evals"], np.zeros(1, int)
    )
    unknown = dict.fromkeys(["residual", "merit", "seconds", "step"], np.full(1, np.nan))
    told = {"status": status, "message": message, "solved": False, "kept_start": True, "rung": None}
    told |= {"singular": False, "iteration": 0, "phase": "newton"}
    columns = _identity(chunk, x0) | counts | unknown | {k: np.array([v]) for k, v in told.items()}
    columns |= {"x0": x0, "x": x0, "f": np.full_like(x0, np.nan)}
    history = _table(history_schema(chunk.history), columns)
    return Tables(_table(RUNS, columns), history[: int(chunk.history != "none")])


def _identity(chunk: Chunk, x0: Array) -> dict[str, Array]:
    count, n = x0.shape
    return {
        "run_id": run_ids(chunk, x0),
        "problem": pa.repeat(chunk.model.name, count),
        "method": pa.repeat(chunk.method, count),
        "start": np.arange(chunk.first, chunk.stop) + 1,
        "n": np.full(count, n),
        "case_id": pa.repeat(chunk.cell.split("/")[0], count),
    }


def _table(schema: pa.Schema, columns: dict[str, Array]) -> pa.Table:
    return pa.table([_column(columns[field.name], field.type) for field in schema], schema=schema)


def _column(values: Array, kind: pa.DataType) -> pa.Array:
    if kind == VECTOR:
        offsets = np.arange(len(values) + 1, dtype=np.int32) * values.shape[1]
        return pa.ListArray.from_arrays(offsets, values.ravel())
    if kind == pa.float64():  # null for "no value": readers disagree on how NaN compares
        return pa.array(values, kind, mask=~np.isfinite(values))
    return pa.array(values, kind)
