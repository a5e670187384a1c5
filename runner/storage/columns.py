"""The columns of the two datasets, runs/ and history/, and how to build tables that have them.

To add a column, add a line to RUNS or HISTORY, with the value that older parts should show. The
columns param_*, solver_* and output_* differ between folders, and follow from the manifest.
"""

import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from functools import reduce
from itertools import chain, count
from operator import getitem
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from runner.config import parameters
from runner.storage.manifest import CaseEntry, Manifest, solver_options
from solvers.options import Options


@dataclass(frozen=True)
class StoredColumn:
    type: pa.DataType
    missing: Any = None  # its value in a part that predates it, and for a run that crashed


Columns = dict[str, StoredColumn]

VECTOR = pa.list_(pa.float64())
RUNS: Columns = {
    "run_id": StoredColumn(pa.int64()),
    "problem": StoredColumn(pa.string()),
    "method": StoredColumn(pa.string()),
    "start": StoredColumn(pa.int64()),
    "n": StoredColumn(pa.int64()),
    "status": StoredColumn(pa.string()),
    "solved": StoredColumn(pa.bool_(), False),
    "cause": StoredColumn(pa.string()),
    "message": StoredColumn(pa.string()),
    "residual": StoredColumn(pa.float64()),
    "merit": StoredColumn(pa.float64()),
    "k_semi": StoredColumn(pa.int64(), 0),
    "k_total": StoredColumn(pa.int64(), 0),
    "j_global": StoredColumn(pa.int64(), 0),
    "f_evals": StoredColumn(pa.int64(), 0),
    "jac_evals": StoredColumn(pa.int64(), 0),
    "seconds": StoredColumn(pa.float64()),
    "rung": StoredColumn(pa.string()),
    "kept_start": StoredColumn(pa.bool_(), True),
    "singular": StoredColumn(pa.bool_(), False),
    "x0": StoredColumn(VECTOR),
    "x": StoredColumn(VECTOR),
    "f": StoredColumn(VECTOR),
    "case_id": StoredColumn(pa.string()),
    "location": StoredColumn(VECTOR),
    "blur": StoredColumn(pa.float64()),
    "pinned": StoredColumn(pa.list_(pa.bool_())),
    "scenario": StoredColumn(pa.string()),
    "scenario_number": StoredColumn(pa.int64(), 0),
    "own_names": StoredColumn(pa.list_(pa.string())),
    "own_lower": StoredColumn(VECTOR),
    "own_upper": StoredColumn(VECTOR),
    "cpu_seconds": StoredColumn(pa.float64()),
}
HISTORY: Columns = {
    "run_id": StoredColumn(pa.int64()),
    "iteration": StoredColumn(pa.int32(), 0),
    "phase": StoredColumn(pa.string(), "newton"),
    "rung": StoredColumn(pa.string()),
    "merit": StoredColumn(pa.float64()),
    "residual": StoredColumn(pa.float64()),
    "step": StoredColumn(pa.float64()),
    "reason": StoredColumn(pa.string()),
}
PARAMETER_TYPES = {
    "bool": pa.bool_(),
    "int": pa.int64(),
    "float": pa.float64(),
    "text": pa.string(),
}


@dataclass(frozen=True)
class Tables:
    """Some finished runs, as a table for each dataset."""

    runs: pa.Table
    history: pa.Table

    @property
    def nbytes(self) -> int:
        return int(self.runs.nbytes + self.history.nbytes)


class _PandasRefuser:
    """A finder of modules that makes `import pandas` fail."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


@contextmanager
def without_pandas() -> Iterator[None]:
    """Within this block, keep Arrow from importing pandas, which takes longer than a small sweep.

    Arrow does that when it first makes an array, only to see whether it was given a Series. It has
    no setting against this, but it remembers a failed import until its record is reset.
    """
    if "pandas" in sys.modules:
        yield
        return
    sys.meta_path.insert(0, finder := _PandasRefuser())
    try:
        pa.array([])
    finally:
        sys.meta_path.remove(finder)
    try:
        yield
    finally:
        pa.lib._pandas_api.__init__()


def declared(dataset: str, history: str = "scalars") -> Columns:
    """Return the fixed columns of "runs" or "history", given the setting `history`."""
    if dataset == "runs":
        return RUNS
    return HISTORY | ({"x": StoredColumn(VECTOR)} if history == "full" else {})


def table(columns: Columns, values: Mapping[str, Any], size: int) -> pa.Table:
    """Build `size` rows from the arrays in `values`. An absent column gets its missing value."""
    return pa.table(
        {
            name: _array(values[name], column.type)
            if name in values
            else pa.repeat(pa.scalar(column.missing, column.type), size)
            for name, column in columns.items()
        }
    )


def titles(prefix: str, names: Iterable[str]) -> dict[str, str]:
    """Return the column title of each parameter or output, by its name.

    SQL ignores letter case, so a name that clashes with an earlier one gets a number: A, a_1.
    """
    names = list(names)
    reserved = {name.lower() for name in names}
    taken = set()
    found = {}
    for name in names:
        numbered = (f"{name}_{k}" for k in count(1) if f"{name}_{k}".lower() not in reserved)
        title = next(t for t in chain([name], numbered) if t.lower() not in taken)
        taken.add(title.lower())
        found[name] = prefix + title
    return found


def completed(rows: pa.Table, dataset: str, manifest: Manifest) -> pa.Table:
    """Return the rows with every column that this folder's dataset has.

    Columns that we do not know are kept, since a newer release may have written them.
    """
    given = dict(zip(rows.column_names, rows.columns, strict=True))
    columns = declared(dataset, manifest["settings"]["history"])
    whole = table(columns, given, len(rows))
    arrays = dict(zip(whole.column_names, whole.columns, strict=True))
    if dataset == "runs":
        arrays |= _parameter_columns(whole["case_id"], given, manifest)
        for name in sorted(manifest["axes"]):
            shared = option_column(name, solver_options(manifest).get(name), len(rows))
            arrays[f"solver_{name}"] = given.get(f"solver_{name}", shared)
        for name, title in sorted(titles("output_", manifest["outputs"]).items()):
            values = given.pop(title, given.pop(f"output_{name}", pa.nulls(len(rows))))
            arrays[title] = _output_column(values, manifest["outputs"][name])
    return pa.table(arrays | {name: given[name] for name in given if name not in arrays})


def _parameter_columns(case_ids: Any, given: dict[str, Any], manifest: Manifest) -> dict[str, Any]:
    """Return the param_* columns, and remove them from `given`.

    A parameter that scenarios vary keeps the values in `given`. Any other has its case's value.
    """
    keys = pc.unique(case_ids)
    position = pc.index_in(case_ids, keys)
    arrays = {}
    cases = [manifest["cases"][key] for key in keys.to_pylist()]
    for name, title in sorted(titles("param_", manifest["parameters"]).items()):
        kind = manifest["parameters"][name]
        own = given.pop(title, given.pop(f"param_{name}", None))
        varied = ["scenarios" in case and name in case["scenarios"]["columns"] for case in cases]
        stored = [
            None if varies else parameters.stored(_value_used(case, name), kind)
            for case, varies in zip(cases, varied, strict=True)
        ]
        arrays[title] = pa.array(stored, PARAMETER_TYPES[kind]).take(position)
        if any(varied) and own is not None:
            own = own.cast(PARAMETER_TYPES[kind], safe=False)
            arrays[title] = pc.if_else(pa.array(varied).take(position), own, arrays[title])
    return arrays


def _value_used(case: CaseEntry, name: str) -> Any:
    """Return a parameter's value in a case, with the entries that are set by their own names.

    An entry that scenarios vary is null there, and has a column of its own. A table that is stored
    as text cannot take entries: its default is then null, and a given one says where it is wrong.
    """
    whole = case["params"].get(name)
    entries = [title for title in case["params"] if title.startswith(f"{name}[")]
    if not entries:
        return whole
    varied = case["scenarios"]["columns"] if "scenarios" in case else {}
    used = deepcopy(whole)
    for title in entries:
        label = title[len(name) + 1 : -1]
        value = None if title in varied else case["params"][title]
        if isinstance(used, dict) and label in used:
            used[label] = value
        elif isinstance(used, list) and re.fullmatch(r"\d+(,\d+)*", label):
            *outer, last = map(int, label.split(","))
            reduce(getitem, outer, used)[last] = value
        else:
            return f"{whole} except {', '.join(entries)}" if name in case["set"] else None
    return used


def option_column(name: str, value: Any, size: int) -> pa.Array:
    """Return the column of a solver option that has one value in all `size` rows."""
    examples = vars(Options()) | {"max_iterations": 1, "time_limit": 1.0}
    kind = PARAMETER_TYPES[parameters.kind_of([examples.get(name, "")])]
    return pa.repeat(pa.scalar(value, pa.string() if name == "theta" else kind), size)


def concatenated(several: list[pa.Table], dataset: str, manifest: Manifest) -> pa.Table:
    """Complete these tables and join them, though their columns may differ in type."""
    groups: dict[pa.Schema, list[pa.Table]] = {}
    for rows in several:
        groups.setdefault(rows.schema, []).append(rows)
    manifest = with_outputs(manifest, groups)
    whole = [completed(pa.concat_tables(group), dataset, manifest) for group in groups.values()]
    return pa.concat_tables(whole, promote_options="default")


def with_outputs(manifest: Manifest, schemas: Iterable[pa.Schema]) -> Manifest:
    """Return the manifest with any further outputs that these tables have.

    Planning cannot see an output that only some scenarios return.
    """
    outputs = dict(manifest["outputs"])
    known = {title: name for name, title in titles("output_", outputs).items()}
    for field in (f for schema in schemas for f in schema if f.name.startswith("output_")):
        name = known.get(field.name, field.name.removeprefix("output_"))
        outputs[name] = "list" if pa.types.is_list(field.type) else outputs.get(name, "float")
    return {**manifest, "outputs": outputs}


def _output_column(values: Any, kind: str) -> Any:
    """Cast an output's values. One that is an array in any run is a list in all."""
    if kind == "list" and values.type == pa.float64():
        return pa.array([None if v is None else [v] for v in values.to_pylist()], VECTOR)
    listed = kind == "list" or pa.types.is_list(values.type)
    return values.cast(VECTOR if listed else pa.float64())


def vectors(values: Any, lengths: Any = None, absent: Any = None) -> pa.Array:
    """Turn a (rows, n) array into lists, each cut to its length, or null where `absent`."""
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
