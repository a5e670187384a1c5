"""The columns of the two datasets. A new column is one line here."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from runner.config import parameters
from runner.storage.manifest import Manifest


@dataclass(frozen=True)
class Column:
    type: pa.DataType
    missing: Any = None  # its value in a part that predates it, and for a run that crashed


Columns = dict[str, Column]

VECTOR = pa.list_(pa.float64())
RUNS: Columns = {
    "run_id": Column(pa.int64()),
    "problem": Column(pa.string()),
    "method": Column(pa.string()),
    "start": Column(pa.int64()),
    "n": Column(pa.int64()),
    "status": Column(pa.string()),
    "solved": Column(pa.bool_(), False),
    "cause": Column(pa.string()),
    "message": Column(pa.string()),
    "residual": Column(pa.float64()),
    "merit": Column(pa.float64()),
    "k_semi": Column(pa.int64(), 0),
    "k_total": Column(pa.int64(), 0),
    "j_global": Column(pa.int64(), 0),
    "f_evals": Column(pa.int64(), 0),
    "jac_evals": Column(pa.int64(), 0),
    "seconds": Column(pa.float64()),
    "rung": Column(pa.string()),
    "kept_start": Column(pa.bool_(), True),
    "singular": Column(pa.bool_(), False),
    "x0": Column(VECTOR),
    "x": Column(VECTOR),
    "f": Column(VECTOR),
    "case_id": Column(pa.string()),
    "location": Column(VECTOR),
    "blur": Column(pa.float64()),
    "pinned": Column(pa.list_(pa.bool_())),
}
HISTORY: Columns = {
    "run_id": Column(pa.int64()),
    "iteration": Column(pa.int32(), 0),
    "phase": Column(pa.string(), "newton"),
    "rung": Column(pa.string()),
    "merit": Column(pa.float64()),
    "residual": Column(pa.float64()),
    "step": Column(pa.float64()),
}
PARAMETER_TYPES = {
    "bool": pa.bool_(),
    "int": pa.int64(),
    "float": pa.float64(),
    "text": pa.string(),
}


@dataclass(frozen=True)
class Tables:
    runs: pa.Table
    history: pa.Table

    @property
    def nbytes(self) -> int:
        return int(self.runs.nbytes + self.history.nbytes)


def declared(dataset: str, history: str = "scalars") -> Columns:
    """The columns of "runs" or "history", given the setting `history`."""
    if dataset == "runs":
        return RUNS
    return HISTORY | ({"x": Column(VECTOR)} if history == "full" else {})


def table(columns: Columns, values: Mapping[str, Any], count: int) -> pa.Table:
    """`count` rows of these columns, from the arrays in `values` or else the missing values."""
    return pa.table(
        {
            name: _array(values[name], column.type)
            if name in values
            else pa.repeat(pa.scalar(column.missing, column.type), count)
            for name, column in columns.items()
        }
    )


def completed(rows: pa.Table, dataset: str, manifest: Manifest) -> pa.Table:
    """With every column that this folder's dataset has. Any that we do not know are kept."""
    given = dict(zip(rows.column_names, rows.columns, strict=True))
    columns = declared(dataset, manifest["settings"]["history"])
    whole = table(columns, given, len(rows))
    arrays = dict(zip(whole.column_names, whole.columns, strict=True))
    if dataset == "runs":
        arrays |= _parameters(whole["case_id"], manifest)
    return pa.table(arrays | {name: given[name] for name in given if name not in arrays})


def _parameters(case_ids: pa.ChunkedArray, manifest: Manifest) -> dict[str, pa.Array]:
    cases = pc.unique(case_ids)
    position, arrays = pc.index_in(case_ids, cases), {}
    for name, kind in manifest["parameters"].items():
        values = [manifest["cases"][case]["params"].get(name) for case in cases.to_pylist()]
        stored = [parameters.stored(value, kind) for value in values]
        arrays[f"param_{name}"] = pa.array(stored, PARAMETER_TYPES[kind]).take(position)
    return arrays


def _array(values: Any, kind: pa.DataType) -> pa.Array:
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values.cast(kind)
    if pa.types.is_list(kind):
        offsets = np.arange(len(values) + 1, dtype=np.int32) * values.shape[1]
        return pa.ListArray.from_arrays(offsets, values.ravel())
    if kind == pa.float64():  # null for "no value": readers disagree on how NaN compares
        return pa.array(values, kind, mask=~np.isfinite(values))
    return pa.array(values, kind)
