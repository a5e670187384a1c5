"""Writing a results folder, so that it can be read at any moment and resumed after any stop.

Only the holder of the lock renames drafts, and it does so once for each range of runs. So a run has
one row, however often it was solved.

A sweep leaves many small parts, which are merged at its end. The merged part is put in place before
its sources are removed. Meanwhile `Reader` ignores the sources, since it covers their ranges.
"""

import json
import time
import uuid
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Self

import pyarrow as pa
import pyarrow.parquet as pq

from problems.errors import InputError
from runner.output import note
from runner.storage import columns
from runner.storage.columns import Tables
from runner.storage.folder import Folder
from runner.storage.keys import Range
from runner.storage.manifest import NAME, Manifest
from runner.storage.parts import DATASETS, EMPTY, Part, Receipt, draft_part
from runner.storage.reader import Reader

# Tables that reach the client are gathered into one part, until it is this old or this large.
COMMIT_SECONDS = 3.0
COMMIT_BYTES = 32 * 2**20
RENAME_THREADS = 32  # an object store answers slowly
ASIDE = "set-aside"  # the subfolder to which stray files are moved
MERGED_BYTES = 2**27  # the aim for a merged part's two files
SMALL_BYTES = MERGED_BYTES // 4  # a larger part is not worth rewriting
FEW_PARTS = 4  # so many small parts are left as they are


def prepare_folder(folder: Folder, manifest: Manifest, files: Mapping[str, bytes]) -> None:
    """Make a locked folder ready for the parts of this manifest. `files` go beside it."""
    described = {NAME: json.dumps(manifest, indent=1).encode()}
    # The manifest marks a new folder as ours; in an old one it must not name absent files.
    ordered = {**files, **described} if folder.is_file(NAME) else {**described, **files}
    for name, content in ordered.items():
        if not folder.is_file(name) or folder.read(name) != content:
            folder.publish({name: content})
    _tidy(Reader(folder, allow_damage=True))
    if not all(folder.is_file(f"{dataset}/{EMPTY}") for dataset in DATASETS):
        folder.rename(draft_part(folder, manifest, {}).drafts)
    complete_columns(Reader(folder))


def _remove_part(folder: Folder, part: str) -> None:
    """Delete the runs file first, so that no run is ever seen without its history."""
    for dataset in reversed(DATASETS):
        folder.delete(f"{dataset}/{part}")


def _tidy(stored: Reader) -> None:
    """Delete what an interrupted sweep has left, and move damaged and stray files aside."""
    for name in stored.leftovers:
        _remove_part(stored.folder, name)
    for name in stored.damaged:
        note(f"{stored.folder}/{name} is damaged, so its runs are done again")
    if strays := stored.strays():
        aside = f"{ASIDE}/{uuid.uuid4().hex[:8]}"
        stored.folder.rename({f"{aside}/{name}": name for name in strays})
        more = f" and {len(strays) - 1} more files" if len(strays) > 1 else ""
        note(f"moved {strays[0]}{more} to {stored.folder}/{aside}")


def complete_columns(stored: Reader) -> None:
    """Swap each file that lacks a column, or has it in a narrower type, for a complete copy.

    pandas silently drops a column that only some files have, and polars refuses them. The copy has
    the same name, rows and version, so a reader sees one or the other, and never both.
    """
    folder, parts = stored.folder, {part.name: part for part in stored.parts}
    manifest = columns.with_outputs(stored.manifest, dict(stored.layouts("runs")))
    if manifest != stored.manifest:
        folder.publish({NAME: json.dumps(manifest, indent=1).encode()})
    for dataset in DATASETS:
        for schema, names in stored.layouts(dataset):
            if columns.completed(schema.empty_table(), dataset, manifest).schema != schema:
                for name in names:
                    rows = columns.completed(stored.rows(dataset, name), dataset, manifest)
                    folder.rename(Receipt.of(folder, parts[name], {dataset: [rows]}).drafts)


class Writer:
    """Stores finished chunks. It renames a worker's drafts, and writes tables itself."""

    def __init__(self, folder: Folder, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest
        self.waiting: dict[Range, Tables] = {}
        self.since, self.nbytes = time.monotonic(), 0  # of what is waiting
        self.pool = ThreadPoolExecutor(RENAME_THREADS)
        self.renames: list[Future[None]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self.pool:
            self.commit()

    def add(self, finished: Range, content: Tables | Receipt) -> None:
        if isinstance(content, Receipt):
            self.renames.append(self.pool.submit(self.folder.rename, content.drafts))
            return
        if not self.waiting:
            self.since, self.nbytes = time.monotonic(), 0
        self.waiting[finished] = content
        self.nbytes += content.nbytes
        if self.nbytes > COMMIT_BYTES:
            self._write()

    def tick(self) -> None:
        """Write the tables that have waited long enough. Raises if a rename has failed."""
        while self.renames and self.renames[0].done():
            self.renames.pop(0).result()
        if time.monotonic() - self.since > COMMIT_SECONDS:
            self._write()

    def commit(self) -> None:
        """Return once everything that was added is in place."""
        self._write()
        while self.renames:
            self.renames.pop(0).result()

    def _write(self) -> None:
        waiting, self.waiting = self.waiting, {}
        if waiting:
            self.folder.rename(draft_part(self.folder, self.manifest, waiting).drafts)


@dataclass(frozen=True)
class Merge:
    """Several small parts that are to become one. Any process may draft it."""

    part: Part
    sources: dict[str, list[str]]  # file names, by dataset

    def draft(self, folder: Folder) -> Receipt:
        pieces = {
            dataset: self._read(folder, dataset) for dataset, names in self.sources.items() if names
        }
        return Receipt.of(folder, self.part, pieces)

    def finish(self, folder: Folder, receipt: Receipt) -> None:
        """Put the merged part in place, and then remove its sources. Needs the lock."""
        folder.rename(receipt.drafts)
        for name in self.sources["runs"]:
            _remove_part(folder, name)

    def _read(self, folder: Folder, dataset: str) -> Iterator[pa.Table]:
        for name in self.sources[dataset]:
            content = pa.BufferReader(folder.read(f"{dataset}/{name}"))
            try:
                rows = pq.ParquetFile(content).read(use_threads=False)
            except (pa.ArrowInvalid, OSError):
                raise InputError(
                    f"{folder}/{dataset}/{name} is damaged; remove runs/{name}, and resume"
                ) from None
            yield rows.replace_schema_metadata()


def plan_merges(stored: Reader) -> list[Merge]:
    """Group the small parts. Only those of the same version and the same columns go together."""
    layout_of = {
        (dataset, name): number
        for dataset in DATASETS
        for number, (_, names) in enumerate(stored.layouts(dataset))
        for name in names
    }
    size_of = {
        part.name: sum(stored.sizes[dataset].get(part.name, 0) for dataset in DATASETS)
        for part in stored.parts
    }
    small = [part for part in stored.parts if part.ranges and size_of[part.name] < SMALL_BYTES]
    if len(small) <= FEW_PARTS:
        return []

    groups: list[list[Part]] = []
    filling: dict[object, list[Part]] = {}  # the last group of each kind
    filled: dict[object, int] = {}  # and its bytes
    for part in small:
        kind = part.version, *(layout_of.get((dataset, part.name)) for dataset in DATASETS)
        if kind not in filling or filled[kind] >= MERGED_BYTES:
            filling[kind], filled[kind] = [], 0
            groups.append(filling[kind])
        filling[kind].append(part)
        filled[kind] += size_of[part.name]

    merges = []
    for group in groups:
        if len(group) > 1:
            merged = Part.of(runs for part in group for runs in part.ranges)
            sources = {
                dataset: [part.name for part in group if (dataset, part.name) in layout_of]
                for dataset in DATASETS
            }
            merges.append(Merge(replace(merged, version=group[0].version), sources))
    return merges
