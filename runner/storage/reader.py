"""Reading a results folder of any format, even while a sweep writes to it.

Only whole parts that share no run count. So neither a merge under way nor a stray copy of a file
makes a run appear twice.
"""

import errno
import json
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path, PurePosixPath
from typing import Any, cast

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from problems.errors import InputError
from runner.errors import SweepError
from runner.locations import Location, inside
from runner.storage import columns, manifest
from runner.storage.bucket import STORE_THREADS, folder_at
from runner.storage.folder import LOCK, SCRATCH, Folder, describe_os_error
from runner.storage.keys import Range
from runner.storage.manifest import Variables, first_mismatch
from runner.storage.parts import DATASETS, PART_NAME, RANGES, Part, disjoint


class Reader:
    """A snapshot of a folder: parts that a running sweep adds later are not seen.

    Raises InputError if the folder is not ours or is damaged. With `allow_damage`, a damaged part
    is only left out, and its files are listed in `damaged`.
    """

    def __init__(self, path: Location | Folder, allow_damage: bool = False) -> None:
        self.folder = folder = path if isinstance(path, Folder) else folder_at(path)
        if not folder.is_folder():
            raise InputError(f"{path} is not a folder")
        if not folder.is_file(manifest.NAME):
            raise InputError(f"{path} is not an equisweep results folder")
        self._footers: dict[tuple[str, str], tuple[Part, pa.Schema] | None] = {}
        self._scan()
        while not all(map(folder.is_file, self.damaged)):  # a merge has removed it meanwhile
            self._scan()
        if self.damaged and not allow_damage:
            raise self._damaged(*self.damaged[0].split("/"))

    def _scan(self) -> None:
        # The files first: a manifest is always at least as new as the runs that it describes.
        self.sizes = {dataset: self.folder.sizes(dataset) for dataset in ("runs", "history")}
        self.manifest = manifest.parse(self.folder.read(manifest.NAME), str(self.folder))
        files = [
            (dataset, name)
            for name in filter(PART_NAME.fullmatch, self.sizes["runs"])
            for dataset in DATASETS
            if name in self.sizes[dataset]
        ]
        with ThreadPoolExecutor(1 if isinstance(self.folder.path, Path) else STORE_THREADS) as pool:
            self._footers = dict(zip(files, pool.map(self._footer, files), strict=True))
        self.damaged = ["/".join(file) for file, found in self._footers.items() if found is None]
        lost = {name.partition("/")[2] for name in self.damaged}
        whole = [
            footer[0]
            for (dataset, name), footer in self._footers.items()
            if footer and dataset == "runs" and name not in lost
        ]
        self.parts, covered, _ = disjoint(whole)
        for part in self.parts:
            if unknown := {r.series.case for r in part.ranges} - self.manifest["cases"].keys():
                raise InputError(
                    f"{manifest.NAME} in {self.folder} lacks the case {min(unknown)} of "
                    f"runs/{part.name}"
                )
        runs = [part.name for part in self.parts]
        self.names = {
            dataset: [n for n in runs if n in self.sizes[dataset]] for dataset in DATASETS
        }
        # Left by a merge or a commit that was cut short: history counts only with its runs file.
        orphans = filter(
            PART_NAME.fullmatch, self.sizes["history"].keys() - self.sizes["runs"].keys()
        )
        self.leftovers = {*(part.name for part in covered), *orphans}

    def _footer(self, file: tuple[str, str]) -> tuple[Part, pa.Schema] | None:
        """Return the part and the columns of a (dataset, name), or None if the file is damaged."""
        with suppress(KeyError, TypeError, ValueError), self._opened(*file) as opened:
            version = self.manifest["versions"]["equisweep"]
            footer = opened.metadata.metadata if file[0] == "runs" else {RANGES: b"[]"}
            return Part.from_footer(file[1], footer, version), opened.schema_arrow.remove_metadata()
        return None

    def strays(self) -> list[str]:
        """List the files that we ignore, but that would mislead other Parquet readers."""
        known = {*self.names["runs"], *self.leftovers}
        return [
            f"{dataset}/{name}"
            for dataset, sizes in self.sizes.items()
            for name in sizes
            if name not in known and (name.endswith(".parquet") or name[0] not in "._")
        ]

    def finished(self) -> list[Range]:
        return [finished for part in self.parts for finished in part.ranges]

    def layouts(self, dataset: str) -> list[tuple[pa.Schema, list[str]]]:
        """Return the dataset's file names, grouped by the columns that they were written with."""
        groups: dict[pa.Schema, list[str]] = {}
        for name in self.names[dataset]:
            groups.setdefault(cast(Any, self._footers[dataset, name])[1], []).append(name)
        return list(groups.items())

    def rows(self, dataset: str, name: str) -> pa.Table:
        """Read one file as it is stored."""
        with self._opened(dataset, name) as file:
            return file.read(use_threads=False)

    def runs(
        self, name: str, wanted: list[str], size: int = 2**17, with_outputs: bool = False
    ) -> Iterator[pa.Table]:
        """Yield some columns of one part, and perhaps its outputs, `size` runs at a time."""
        chosen = {column: columns.RUNS[column] for column in wanted}
        with self._opened("runs", name) as file:
            titles = file.schema_arrow.names if with_outputs else []
            outputs = [title for title in titles if title.startswith("output_")]
            for batch in file.iter_batches(size, columns=wanted + outputs, use_threads=False):
                stored = dict(zip(batch.column_names, batch.columns, strict=True))
                runs = columns.table(chosen, stored, len(batch))
                for title in outputs:
                    runs = runs.append_column(title, stored[title])
                yield runs

    def variables(self, case: str) -> Variables:
        """Return the names and bounds of a case."""
        name = "variables/" + PurePosixPath(self.manifest["cases"][case]["variables"]).name
        content = self.folder.read(name)
        with suppress(ValueError, RecursionError):
            found = json.loads(content)
            if first_mismatch(found, Variables) is None:
                return cast(Variables, found)
        raise InputError(f"{self.folder}/{name} is damaged; resume the sweep to mend it")

    @contextmanager
    def _opened(self, dataset: str, name: str) -> Iterator[pq.ParquetFile]:
        try:
            with self.folder.open(f"{dataset}/{name}") as file:
                yield pq.ParquetFile(file, pre_buffer=False)
        except (pa.ArrowInvalid, OSError) as error:
            # A file that the disk fails to deliver may be sound, and must not be set aside.
            if isinstance(error, OSError) and error.errno not in (None, errno.ENOENT, errno.EINVAL):
                raise SweepError(f"cannot read {self.folder}: {describe_os_error(error)}") from None
            raise self._damaged(dataset, name) from None

    def _damaged(self, dataset: str, name: str) -> InputError:
        # A resume reads only footers, so it would not notice damage elsewhere in the file.
        first = f"remove runs/{name}, and " if self._footers.get((dataset, name)) else ""
        return InputError(
            f"{self.folder}/{dataset}/{name} is damaged; {first}resume the sweep to redo its runs"
        )


def existing_sweep(folder: Folder) -> Reader | None:
    """Return the sweep in this folder, or None if it is empty or absent. Refuses any other."""
    if folder.is_file():
        raise InputError(f"out={folder} is a file, not a folder")
    names = set(folder.names())
    if manifest.NAME in names:
        return Reader(folder, allow_damage=True)
    if names - {LOCK, SCRATCH, ".DS_Store"}:
        raise InputError(f"{folder} is not empty, and is not an equisweep results folder")
    return None


def sweeps_in(path: Location) -> list[Location]:
    """Return the folder itself, or else the results folders just inside it, as -m leaves them."""
    folder = folder_at(path)
    if folder.is_file(manifest.NAME):
        return [path]
    found = [name for name in folder.names() if folder.is_file(f"{name}/{manifest.NAME}")]
    return [inside(path, name) for name in found] or [path]


def solved_counts(path: Location, problems: list[str]) -> dict[tuple[Any, str], tuple[int, int]]:
    """Count the runs solved and stored, by (problem, method). The problem None is the total."""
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
