"""Reading a results folder, of any format, at any moment."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path, PurePosixPath
from typing import Any, cast

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from problems.errors import InputError
from runner.storage import columns, manifest
from runner.storage.folder import LOCK, SCRATCH, Folder
from runner.storage.keys import Range
from runner.storage.manifest import Variables
from runner.storage.parts import Part
from runner.storage.shapes import misfit


class Reader:
    """A snapshot: parts that a running sweep adds later are not seen. Raises InputError."""

    def __init__(self, path: Path) -> None:
        self.folder = folder = Folder(path)
        if not folder.is_folder():
            raise InputError(f"{path} is not a folder")
        if not folder.is_file(manifest.NAME):
            raise InputError(f"{path} is not an equisweep results folder")
        # The files first: a manifest is always at least as new as the runs that it describes.
        runs = [name for name in folder.names("runs") if name.endswith(".parquet")]
        history = set(folder.names("history"))
        # History without its runs file is a commit that was cut short.
        self.names = {"runs": runs, "history": [name for name in runs if name in history]}
        self.manifest = manifest.parse(folder.read(manifest.NAME), str(path))
        self.parts = self._parts()

    def _parts(self) -> list[Part]:
        parts, version = [], self.manifest["versions"]["equisweep"]
        for name in self.names["runs"]:
            with self._opened("runs", name) as file:
                footer = file.metadata.metadata
            try:
                parts.append(Part.from_footer(name, footer, version))
            except (KeyError, TypeError, ValueError):
                raise self._damaged("runs", name) from None
            if lost := {r.series.case for r in parts[-1].ranges} - self.manifest["cases"].keys():
                raise InputError(
                    f"{manifest.NAME} in {self.folder} lacks the case {min(lost)} of runs/{name}"
                )
        return parts

    def finished(self) -> list[Range]:
        return [finished for part in self.parts for finished in part.ranges]

    def layouts(self, dataset: str) -> list[tuple[pa.Schema, list[str]]]:
        """The dataset's file names, grouped by the columns that they were written with."""
        groups: dict[pa.Schema, list[str]] = {}
        for name in self.names[dataset]:
            with self._opened(dataset, name) as file:
                groups.setdefault(file.schema_arrow.remove_metadata(), []).append(name)
        return list(groups.items())

    def rows(self, dataset: str, name: str) -> pa.Table:
        """One file as it is stored."""
        with self._opened(dataset, name) as file:
            return file.read()

    def runs(self, name: str, wanted: list[str], size: int = 2**17) -> Iterator[pa.Table]:
        """Some columns of one part, `size` rows at a time."""
        chosen = {column: columns.RUNS[column] for column in wanted}
        with self._opened("runs", name) as file:
            for batch in file.iter_batches(size, columns=wanted, use_threads=False):
                stored = dict(zip(batch.column_names, batch.columns, strict=True))
                yield columns.table(chosen, stored, len(batch))

    def variables(self, case: str) -> Variables:
        """The names and bounds of a case."""
        name = "variables/" + PurePosixPath(self.manifest["cases"][case]["variables"]).name
        content = self.folder.read(name)
        with suppress(ValueError, RecursionError):
            if misfit(found := json.loads(content), Variables) is None:
                return cast(Variables, found)
        raise InputError(f"{self.folder.path / name} is damaged; resume the sweep to mend it")

    @contextmanager
    def _opened(self, dataset: str, name: str) -> Iterator[pq.ParquetFile]:
        try:
            with self.folder.open(f"{dataset}/{name}") as file:
                yield pq.ParquetFile(file)
        except (pa.ArrowInvalid, OSError):
            raise self._damaged(dataset, name) from None

    def _damaged(self, dataset: str, name: str) -> InputError:
        path, mark = (
            self.folder.path / dataset / name,
            "it" if dataset == "runs" else f"runs/{name}",
        )
        return InputError(f"{path} is damaged, or not ours; move {mark} away to redo it")


def previous(path: Path) -> Reader | None:
    """The sweep in this folder, or None if the folder is ours to fill."""
    folder = Folder(path)
    if folder.is_file():
        raise InputError(f"out={path} is a file, not a folder")
    names = set(folder.names())
    if manifest.NAME in names:
        return Reader(path)
    if names - {LOCK, SCRATCH}:
        raise InputError(f"{path} is not empty, and is not an equisweep results folder")
    return None


def sweeps_in(path: Path) -> list[Path]:
    """The folder itself; or the results folders just inside it, as -m leaves them."""
    folder = Folder(path)
    if folder.is_file(manifest.NAME):
        return [path]
    return [path / n for n in folder.names() if folder.is_file(f"{n}/{manifest.NAME}")] or [path]


def solved_counts(path: Path, problems: list[str]) -> dict[tuple[Any, str], tuple[int, int]]:
    """Runs solved and runs stored, by problem and method. The problem None is their total."""
    reader, keys = Reader(path), ["problem", "method"]
    batches = (b for part in reader.parts for b in reader.runs(part.name, [*keys, "solved"]))
    each = [
        runs.group_by(keys, use_threads=False).aggregate([("solved", "sum"), ("solved", "count")])
        for runs in chain([columns.table(columns.RUNS, {}, 0)], batches)
    ]
    counts = pa.concat_tables(each).filter(pc.field("problem").isin(problems))
    sums = [("solved_sum", "sum"), ("solved_count", "sum")]
    return {
        (row.get("problem"), row["method"]): (row["solved_sum_sum"], row["solved_count_sum"])
        for by in (keys, ["method"])
        for row in counts.group_by(by, use_threads=False).aggregate(sums).to_pylist()
    }
