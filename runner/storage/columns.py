"""The columns of the two datasets. A new column is one line here."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import chain, count
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from runner.config import parameters
from runner.storage.manifest import Manifest, solver_options
from solvers.options import Options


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
    "scenario": Column(pa.string()),
    "scenario_number": Column(pa.int64(), 0),
    "own_names": Column(pa.list_(pa.string())),
    "own_lower": Column(VECTOR),
    "own_upper": Column(VECTOR),
    "cpu_seconds": Column(pa.float64()),
}
HISTORY: Columns = {
    "run_id": Column(pa.int64()),
    "iteration": Column(pa.int32(), 0),
    "phase": Column(pa.string(), "newton"),
    "rung": Column(pa.string()),
    "merit": Column(pa.float64()),
    "residual": Column(pa.float64()),
    "step": Column(pa.float64()),
    "reason": Column(pa.string()),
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


def table(columns: Columns, values: Mapping[str, Any], size: int) -> pa.Table:
    """`size` rows of these columns, from the arrays in `values` or else the missing values."""
    return pa.table(
        {
            name: _array(values[name], column.type)
            if name in values
            else pa.repeat(pa.scalar(column.missing, column.type), size)
            for name, column in columns.items()
        }
    )


def titles(prefix: str, names: Iterable[str]) -> dict[str, str]:
    """The column of each. SQL ignores letter case, so a later name that clashes gets a number."""
    names = list(names)
    reserved, taken, found = {name.lower() for name in names}, set(), {}
    for name in names:
        numbered = (f"{name}_{k}" for k in count(1) if f"{name}_{k}".lower() not in reserved)
        title = next(t for t in chain([name], numbered) if t.lower() not in taken)
        taken.add(title.lower())
        found[name] = prefix + title
    return found


def completed(rows: pa.Table, dataset: str, manifest: Manifest) -> pa.Table:
    """With every column that this folder's dataset has. Any that we do not know are kept."""
    given = dict(zip(rows.column_names, rows.columns, strict=True))
    columns = declared(dataset, manifest["settings"]["history"])
    whole = table(columns, given, len(rows))
    arrays = dict(zip(whole.column_names, whole.columns, strict=True))
    if dataset == "runs":
        arrays |= _parameters(whole["case_id"], given, manifest)
        for name in sorted(manifest["axes"]):
            shared = setting(name, solver_options(manifest).get(name), len(rows))
            arrays[f"solver_{name}"] = given.get(f"solver_{name}", shared)
        for name, title in sorted(titles("output_", manifest["outputs"]).items()):
            values = given.pop(title, given.pop(f"output_{name}", pa.nulls(len(rows))))
            arrays[title] = _output(values, manifest["outputs"][name])
    return pa.table(arrays | {name: given[name] for name in given if name not in arrays})


def _parameters(case_ids: Any, given: dict[str, Any], manifest: Manifest) -> dict[str, Any]:
    """A scenario's values are in its row, and taken from `given`. All others are its case's."""
    keys = pc.unique(case_ids)
    position, arrays = pc.index_in(case_ids, keys), {}
    cases = [manifest["cases"][key] for key in keys.to_pylist()]
    for name, title in sorted(titles("param_", manifest["parameters"]).items()):
        kind, own = manifest["parameters"][name], given.pop(title, given.pop(f"param_{name}", None))
        varied = ["scenarios" in case and name in case["scenarios"]["columns"] for case in cases]
        stored = [
            None if varies else parameters.stored(case["params"].get(name), kind)
            for case, varies in zip(cases, varied, strict=True)
        ]
        arrays[title] = pa.array(stored, PARAMETER_TYPES[kind]).take(position)
        if any(varied) and own is not None:
            own = own.cast(PARAMETER_TYPES[kind], safe=False)
            arrays[title] = pc.if_else(pa.array(varied).take(position), own, arrays[title])
    return arrays


def setting(name: str, value: Any, size: int) -> pa.Array:
    """The column of an option that has this value throughout."""
    examples = vars(Options()) | {"max_iterations": 1, "time_limit": 1.0}
    kind = PARAMETER_TYPES[parameters.kind_of([examples.get(name, "")])]
    return pa.repeat(pa.scalar(value, pa.string() if name == "theta" else kind), size)


def joined(several: list[pa.Table], dataset: str, manifest: Manifest) -> pa.Table:
    """Completed, as one table. Their parameters and outputs may differ in kind."""
    groups: dict[pa.Schema, list[pa.Table]] = {}
    for rows in several:
        groups.setdefault(rows.schema, []).append(rows)
    manifest = with_outputs(manifest, groups)
    whole = [completed(pa.concat_tables(group), dataset, manifest) for group in groups.values()]
    return pa.concat_tables(whole, promote_options="default")


def with_outputs(manifest: Manifest, schemas: Iterable[pa.Schema]) -> Manifest:
    """With those that only some scenarios have, and that planning has not seen."""
    outputs = dict(manifest["outputs"])
    known = {title: name for name, title in titles("output_", outputs).items()}
    for field in (f for schema in schemas for f in schema if f.name.startswith("output_")):
        name = known.get(field.name, field.name.removeprefix("output_"))
        outputs[name] = "list" if pa.types.is_list(field.type) else outputs.get(name, "float")
    return {**manifest, "outputs": outputs}


def _output(values: Any, kind: str) -> Any:
    if kind == "list" and values.type == pa.float64():
        return pa.array([None if v is None else [v] for v in values.to_pylist()], VECTOR)
    listed = kind == "list" or pa.types.is_list(values.type)
    return values.cast(VECTOR if listed else pa.float64())


def vectors(values: Any, lengths: Any = None, absent: Any = None) -> pa.Array:
    """The rows of a matrix as lists: each cut to its length, and null where `absent`."""
    lengths = np.full(len(values), values.shape[1]) if lengths is None else lengths
    if absent is not None:
        lengths, absent = np.where(absent, 0, lengths), pa.array(absent)
    whole = lengths.sum() == values.size
    flat = values.ravel() if whole else values[np.arange(values.shape[1]) < lengths[:, None]]
    return pa.ListArray.from_arrays(np.r_[0, lengths.cumsum()].astype(np.int32), flat, mask=absent)


def _array(values: Any, kind: pa.DataType) -> pa.Array:
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values.cast(kind)
    if pa.types.is_list(kind):
        return vectors(values)
    if kind == pa.float64():  # null for "no value": readers disagree on how NaN compares
        return pa.array(values, kind, mask=~np.isfinite(values))
    return pa.array(values, kind)
