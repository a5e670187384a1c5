"""Writing a results folder, so that it can be read at any moment and resumed after any stop.

Only the holder of the lock gives a draft its name, once for each range. So a run has one row,
however often it was solved.
"""

import json
import time
import uuid
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self

from runner.storage import columns
from runner.storage.columns import Tables
from runner.storage.drafts import Receipt, drafted
from runner.storage.folder import Folder
from runner.storage.keys import Range
from runner.storage.manifest import NAME, Manifest
from runner.storage.parts import DATASETS, EMPTY
from runner.storage.reader import Reader
from runner.terminal import note

COMMIT_SECONDS = 3.0
COMMIT_BYTES = 32 * 2**20
ASIDE = "set-aside"


def prepare(folder: Folder, manifest: Manifest, files: Mapping[str, bytes]) -> None:
    """Make a locked folder ready for the parts of this manifest. `files` go beside it."""
    described = {NAME: json.dumps(manifest, indent=1).encode()}
    # The manifest marks a new folder as ours; in an old one it must not name absent files.
    ordered = {**files, **described} if folder.is_file(NAME) else {**described, **files}
    for name, content in ordered.items():
        if not folder.is_file(name) or folder.read(name) != content:
            folder.publish({name: content})
    _tidy(Reader(folder, mending=True))
    if not all(folder.is_file(f"{dataset}/{EMPTY}") for dataset in DATASETS):
        folder.rename(drafted(folder, manifest, {}).drafts)
    harmonise(Reader(folder))


def remove(folder: Folder, part: str) -> None:
    for dataset in reversed(DATASETS):
        folder.delete(f"{dataset}/{part}")


def _tidy(stored: Reader) -> None:
    for name in stored.leftovers:
        remove(stored.folder, name)
    for name in stored.damaged:
        note(f"{stored.folder}/{name} is damaged, so its runs are done again")
    if strays := stored.strays():
        aside = f"{ASIDE}/{uuid.uuid4().hex[:8]}"
        stored.folder.rename({f"{aside}/{name}": name for name in strays})
        more = f" and {len(strays) - 1} more files" * (len(strays) > 1)
        note(f"moved {strays[0]}{more} to {stored.folder}/{aside}")


def harmonise(stored: Reader) -> None:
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
    """Puts the workers' drafts in place. Rows that come to us are gathered for a few seconds."""

    def __init__(self, folder: Folder, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest
        self.waiting: dict[Range, Tables] = {}
        self.since, self.nbytes = time.monotonic(), 0  # of what is waiting
        self.pool = ThreadPoolExecutor(32)  # an object store answers slowly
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
        """Commit what has waited long enough."""
        while self.renames and self.renames[0].done():
            self.renames.pop(0).result()
        if time.monotonic() - self.since > COMMIT_SECONDS:
            self._write()

    def commit(self) -> None:
        self._write()
        while self.renames:
            self.renames.pop(0).result()

    def _write(self) -> None:
        waiting, self.waiting = self.waiting, {}
        if waiting:
            self.folder.rename(drafted(self.folder, self.manifest, waiting).drafts)
