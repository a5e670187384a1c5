"""Writing a results folder, so that it can be read at any moment and resumed after any stop."""

import json
import time
from collections.abc import Iterable, Mapping
from typing import Self

import pyarrow as pa

from runner.storage import columns
from runner.storage.columns import Tables
from runner.storage.folder import Folder
from runner.storage.keys import Range
from runner.storage.manifest import NAME, Manifest
from runner.storage.parts import DATASETS, EMPTY, Part
from runner.storage.reader import Reader

COMMIT_SECONDS = 3.0
COMMIT_BYTES = 32 * 2**20


def prepare(folder: Folder, manifest: Manifest, files: Mapping[str, bytes]) -> None:
    """Make a locked folder ready for the parts of this manifest. `files` go beside it."""
    described = {NAME: json.dumps(manifest, indent=1).encode()}
    # The manifest marks a new folder as ours; in an old one it must not name absent files.
    ordered = {**files, **described} if folder.is_file(NAME) else {**described, **files}
    for name, content in ordered.items():
        if not folder.is_file(name) or folder.read(name) != content:
            folder.publish({name: content})
    if not folder.is_file(f"runs/{EMPTY}"):
        write_part(folder, manifest, [], Tables(pa.table({}), pa.table({})))
    stored = Reader(folder.path)
    for name in set(folder.names("history")) - set(stored.names["runs"]):
        if name.startswith("part-") and name.endswith(".parquet"):
            folder.delete(f"history/{name}")  # its commit was cut short
    harmonise(stored)


def write_part(folder: Folder, manifest: Manifest, ranges: Iterable[Range], tables: Tables) -> None:
    part = Part.of(ranges)
    folder.publish(
        {
            f"{dataset}/{part.name}": part.encode(columns.completed(rows, dataset, manifest))
            for dataset in DATASETS
            if len(rows := getattr(tables, dataset)) or part.name == EMPTY
        }
    )


def joined(several: Iterable[Tables], manifest: Manifest) -> Tables:
    runs, history = zip(*((tables.runs, tables.history) for tables in several), strict=True)
    whole = [columns.completed(rows, "runs", manifest) for rows in runs]
    for name in {f.name for rows in whole for f in rows.schema if f.type == columns.VECTOR}:
        whole = [columns.with_lists(rows, name) for rows in whole]
    return Tables(*(pa.concat_tables(t, promote_options="default") for t in (whole, history)))


def harmonise(stored: Reader) -> None:
    """Swap each file that lacks a column, or has it in a narrower type, for a complete copy.

    pandas silently drops a column that only some files have, and polars refuses them. The copy has
    the same name, rows and version, so a reader sees one or the other, and never both.
    """
    outputs = stored.manifest["outputs"]
    before, known = dict(outputs), {t: n for n, t in columns.titles("output_", outputs).items()}
    for field in (f for schema, _ in stored.layouts("runs") for f in schema):
        if field.name.startswith("output_"):  # some scenarios may have outputs of their own
            name = known.get(field.name, field.name.removeprefix("output_"))
            outputs[name] = "list" if pa.types.is_list(field.type) else outputs.get(name, "float")
    if outputs != before:
        stored.folder.publish({NAME: json.dumps(stored.manifest, indent=1).encode()})
    parts = {part.name: part for part in stored.parts}
    for dataset in DATASETS:
        for schema, names in stored.layouts(dataset):
            if columns.completed(schema.empty_table(), dataset, stored.manifest).schema != schema:
                for name in names:
                    rows = columns.completed(stored.rows(dataset, name), dataset, stored.manifest)
                    stored.folder.publish({f"{dataset}/{name}": parts[name].encode(rows)})


class Writer:
    """Gathers finished ranges for a few seconds, and commits them as one part."""

    def __init__(self, folder: Folder, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest
        self.waiting: list[tuple[Range, Tables]] = []
        self.since, self.nbytes = time.monotonic(), 0  # of what is waiting

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.commit()

    def add(self, finished: Range, tables: Tables) -> None:
        if not self.waiting:
            self.since, self.nbytes = time.monotonic(), 0
        self.waiting.append((finished, tables))
        self.nbytes += tables.nbytes
        if self.nbytes > COMMIT_BYTES:
            self.commit()

    def tick(self) -> None:
        """Commit what has waited long enough."""
        if time.monotonic() - self.since > COMMIT_SECONDS:
            self.commit()

    def commit(self) -> None:
        waiting, self.waiting = dict(self.waiting), []
        if waiting:
            write_part(self.folder, self.manifest, waiting, joined(waiting.values(), self.manifest))
