"""Writing the results folder, so that it can be read at any moment and resumed after any stop.

Finished chunks are gathered for a few seconds and committed as one pair of files of the same name.
Both are written in a scratch folder and then renamed: history first, runs last. The runs file is
the commit mark, and its footer lists the ranges of starts that it holds.
"""

import json
import os
import shutil
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq
from filelock import FileLock, Timeout

from problems.errors import InputError
from runner.errors import SweepError
from runner.planning.plan import Chunk, Plan, Ranges
from runner.planning.recheck import recheck
from runner.storage import manifest
from runner.storage.tables import RUNS, Tables, history_schema, with_parameters

COMMIT_SECONDS = 3.0
COMMIT_BYTES = 32 * 2**20
EMPTY = "empty.parquet"  # some readers refuse a dataset with no file
RANGES = b"equisweep.ranges"
SCRATCH, LOCK = ".equisweep-tmp", ".equisweep-lock"


def finished(folder: Path) -> Ranges:
    done: Ranges = defaultdict(list)
    for path in (folder / "runs").glob("*.parquet"):
        try:
            with path.open("rb") as file:
                ranges = json.loads(pq.read_metadata(file).metadata[RANGES])
        except (pa.ArrowException, KeyError, TypeError):
            raise InputError(f"{path} is damaged, or not ours; move it away to redo it") from None
        for cell, first, stop in ranges:
            done[cell].append((first, stop))
    return done


def previous(folder: Path) -> manifest.Manifest | None:
    """The manifest of the sweep in this folder, or None if the folder is ours to fill."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"out={folder} is a file, not a folder")
    entries = {path.name for path in folder.iterdir()} if folder.exists() else set()
    if manifest.NAME in entries:
        return manifest.read(folder)
    if entries - {LOCK, SCRATCH}:
        raise InputError(f"{folder} is not empty, and is not an equisweep results folder")
    return None


@contextmanager
def opened(folder: Path, plan: Plan, config: str) -> Iterator["Store"]:
    """The folder, locked and ready for this plan. What was added is committed on the way out."""
    previous(folder)  # before we leave a lock file in a stranger's folder
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / LOCK)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"{folder} is in use by another sweep") from None
    try:
        store = Store(folder, plan, config)
        try:
            yield store
        finally:
            store.commit()
    finally:
        shutil.rmtree(folder / SCRATCH, ignore_errors=True)
        lock.release()


class Store:
    def __init__(self, folder: Path, plan: Plan, config: str) -> None:
        self.folder = folder
        self.waiting: list[tuple[Chunk, Tables]] = []
        self.since, self.nbytes = time.monotonic(), 0  # of what is waiting

        self.manifest, files = manifest.describe(plan)
        if (old := previous(folder)) is not None:
            self.manifest = manifest.extended(old, self.manifest, plan, folder)
        self.done = finished(folder)
        recheck(plan, self.manifest, folder)
        (folder / SCRATCH).mkdir(exist_ok=True)
        described = {manifest.NAME: json.dumps(self.manifest, indent=1).encode()}
        # The manifest marks a new folder as ours; in an old one it must not name absent files.
        files = described | files if old is None else files | described
        for name, content in (files | {"config.yaml": config.encode()}).items():
            if (folder / name).is_file() and (folder / name).read_bytes() == content:
                continue
            self._publish({name: lambda file, content=content: file.write(content)})  # type: ignore[misc]

        empty = Tables(RUNS.empty_table(), history_schema(plan.settings.history).empty_table())
        if not (folder / "runs" / EMPTY).exists():
            self._write(EMPTY, empty, [])
        for path in (folder / "history").glob("part-*.parquet"):
            if not (folder / "runs" / path.name).exists():
                path.unlink()  # its commit was cut short
        for path in (folder / "runs").glob("*.parquet"):
            self._conform(path, empty)

    def _conform(self, path: Path, empty: Tables) -> None:
        """Rewrite a runs file if the sweep has since gained a parameter, or one has a wider type.

        Readers silently drop a column that only some files have.
        """
        with path.open("rb") as file:
            stored = pq.ParquetFile(file)
            if stored.schema_arrow.equals(with_parameters(empty.runs, self.manifest).schema):
                return
            runs, ranges = stored.read(), json.loads(stored.metadata.metadata[RANGES])
        self._write(path.name, Tables(runs, empty.history), ranges)

    def add(self, chunk: Chunk, tables: Tables) -> None:
        if not self.waiting:
            self.since, self.nbytes = time.monotonic(), 0
        self.waiting.append((chunk, tables))
        self.nbytes += tables.nbytes
        if self.nbytes > COMMIT_BYTES:
            self.commit()

    def tick(self) -> None:
        """Commit what has waited long enough."""
        if time.monotonic() - self.since > COMMIT_SECONDS:
            self.commit()

    def commit(self) -> None:
        waiting, self.waiting = self.waiting, []
        if waiting:
            runs = pa.concat_tables(tables.runs for _, tables in waiting)
            history = pa.concat_tables(tables.history for _, tables in waiting)
            ranges = [(chunk.cell, chunk.first, chunk.stop) for chunk, _ in waiting]
            self._write(f"part-{uuid.uuid4().hex[:16]}.parquet", Tables(runs, history), ranges)

    def _write(self, name: str, tables: Tables, ranges: list[tuple[str, int, int]]) -> None:
        runs = with_parameters(tables.runs, self.manifest)
        runs = runs.replace_schema_metadata({RANGES: json.dumps(ranges)})
        writers = {f"runs/{name}": lambda file: _parquet(runs, file)}
        if len(tables.history) or name == EMPTY:
            writers = {f"history/{name}": lambda file: _parquet(tables.history, file)} | writers
        self._publish(writers)

    def _publish(self, writers: dict[str, Callable[[BinaryIO], Any]]) -> None:
        """Write every file in full, and only then give each its name, in order."""
        try:
            self._write_then_rename(writers)
        except OSError as error:
            raise SweepError(f"cannot write to {self.folder}: {error.strerror or error}") from None

    def _write_then_rename(self, writers: dict[str, Callable[[BinaryIO], Any]]) -> None:
        drafts = {name: self.folder / SCRATCH / str(i) for i, name in enumerate(writers)}
        for name, write in writers.items():
            with drafts[name].open("wb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            (self.folder / name).parent.mkdir(exist_ok=True)
        for name, draft in drafts.items():
            draft.replace(self.folder / name)
        for name in drafts:
            _sync((self.folder / name).parent)


def _parquet(table: pa.Table, file: BinaryIO) -> None:
    floats = [field.name for field in table.schema if field.type == pa.float64()]
    vectors = [field.name for field in table.schema if pa.types.is_list(field.type)]
    pq.write_table(
        table,
        file,
        compression="zstd",
        row_group_size=2**17,
        # Splitting the bytes of floats compresses far better, but a dictionary would override it.
        use_dictionary=[name for name in table.column_names if name not in floats + vectors],
        use_byte_stream_split=floats + [f"{name}.list.element" for name in vectors],
    )


def _sync(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
