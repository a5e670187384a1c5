"""The Parquet files of a results folder.

A *part* is some finished runs: a file in runs/ and, if they have any history, a file of the same
name in history/. The runs file is put in place last, so a part counts once that file exists. Its
footer lists the ranges of runs that it holds, and the version of equisweep that solved them. The
values in a part never change.
"""

import json
import re
from bisect import bisect, insort
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain

import pyarrow as pa
import pyarrow.parquet as pq

from runner import __version__
from runner.config.hashes import digest
from runner.storage import columns
from runner.storage.columns import Tables
from runner.storage.folder import Folder
from runner.storage.keys import Range, Series
from runner.storage.manifest import Manifest

DATASETS = ("history", "runs")  # in the order of publishing
EMPTY = "empty.parquet"  # some readers refuse a dataset with no file
PART_NAME = re.compile(r"(part-[0-9a-f-]+|empty)\.parquet")
GROUP_BYTES = 2**23  # of a Parquet row group, unless it reaches
GROUP_ROWS = 2**17
RANGES, VERSION = b"equisweep.ranges", b"equisweep.version"  # keys in the footer


@dataclass(frozen=True)
class Part:
    name: str
    ranges: list[Range]
    version: str

    @property
    def runs(self) -> int:
        return sum(stop - first for _, first, stop in self.ranges)

    @staticmethod
    def of(ranges: Iterable[Range]) -> "Part":
        """Return the part that holds these ranges. The same runs always get the same name."""
        ordered: list[Range] = []
        for new in sorted(ranges):
            if ordered and (ordered[-1].series, ordered[-1].stop) == (new.series, new.first):
                new = new._replace(first=ordered.pop().first)
            ordered.append(new)
        if not ordered:
            return Part(EMPTY, [], __version__)
        series, first, stop = ordered[0]
        name = f"part-{series.case}-{first + 1}-{stop}-{digest(ordered)}.parquet"
        return Part(name, ordered, __version__)

    @staticmethod
    def from_footer(name: str, footer: dict[bytes, bytes], first_version: str) -> "Part":
        """Describe a stored part. One without a version has that of the folder's first sweep."""
        ranges = [
            Range(Series(*str(series).split("/", 1)), int(first), int(stop))
            for series, first, stop in json.loads(footer[RANGES])
        ]
        return Part(name, ranges, footer.get(VERSION, b"").decode() or first_version)

    @property
    def footer(self) -> dict[bytes, str]:
        ranges = json.dumps([(str(series), first, stop) for series, first, stop in self.ranges])
        return {RANGES: ranges, VERSION: self.version}

    def write(self, file: pa.NativeFile, pieces: Iterable[pa.Table]) -> None:
        """Write one of its two files, from tables that have the same columns."""
        groups = _row_groups(pieces)
        first = next(groups)
        with _parquet_writer(file, first.schema.with_metadata(self.footer)) as writer:
            for rows in chain([first], groups):
                writer.write_table(rows, row_group_size=GROUP_ROWS)


def _parquet_writer(file: pa.NativeFile, schema: pa.Schema) -> pq.ParquetWriter:
    floats = [field.name for field in schema if field.type == pa.float64()]
    vectors = [field.name for field in schema if field.type == pa.list_(pa.float64())]
    return pq.ParquetWriter(
        file,
        schema,
        compression="zstd",
        # Split bytes of floats compress far better, but a dictionary would override that.
        use_dictionary=[name for name in schema.names if name not in floats + vectors],
        use_byte_stream_split=floats + [f"{name}.list.element" for name in vectors],
    )


def _row_groups(pieces: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Join small tables, since each would otherwise be a row group of its own."""
    held, size = list[pa.Table](), 0
    for rows in pieces:
        held.append(rows)
        size += rows.nbytes
        if size > GROUP_BYTES:
            yield pa.concat_tables(held)
            held, size = [], 0
    if held:
        yield pa.concat_tables(held)


@dataclass(frozen=True)
class Receipt:
    """The files of a part that are written as drafts, and wait to be renamed."""

    drafts: dict[str, str]  # by their final names, in the order of renaming

    @staticmethod
    def of(folder: Folder, part: Part, pieces: Mapping[str, Iterable[pa.Table]]) -> "Receipt":
        """Write a draft for each dataset that has tables in `pieces`."""
        drafts = {}
        for dataset in DATASETS:
            if dataset in pieces:
                with folder.drafting() as (name, file):
                    part.write(file, pieces[dataset])
                drafts[f"{dataset}/{part.name}"] = name
        return Receipt(drafts)


def draft_part(folder: Folder, manifest: Manifest, finished: Mapping[Range, Tables]) -> Receipt:
    """Write these runs as the drafts of one part. With no runs, that is the empty part."""
    part = Part.of(finished)
    contents = list(finished.values()) or [Tables(pa.table({}), pa.table({}))]
    pieces = {}
    for dataset in DATASETS:
        rows = columns.concatenated([getattr(c, dataset) for c in contents], dataset, manifest)
        if len(rows) or part.name == EMPTY:
            pieces[dataset] = [rows]
    return Receipt.of(folder, part, pieces)


class GrowingPart:
    """The drafts of a part whose runs are written as they come, and so need not fit in memory.

    Its methods raise SweepError if the folder fails, and the drafts are then of no use.
    """

    def __init__(self, folder: Folder, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest
        self.ranges: list[Range] = []
        self._drafts: dict[str, str] = {}  # by dataset
        self._writers: dict[str, pq.ParquetWriter] = {}
        self._open = ExitStack()

    def add(self, finished: Mapping[Range, Tables]) -> bool:
        """Write these runs, unless their columns differ from the earlier ones'. Say if we did."""
        new = {
            dataset: columns.concatenated(
                [getattr(tables, dataset) for tables in finished.values()], dataset, self.manifest
            )
            for dataset in DATASETS
        }
        if any(new[dataset].schema != writer.schema for dataset, writer in self._writers.items()):
            return False
        with self._open:  # an error passes through `Folder.drafting`, which words it
            for dataset, rows in new.items():
                if len(rows):
                    self._writer(dataset, rows.schema).write_table(rows, row_group_size=GROUP_ROWS)
            still_open = self._open.pop_all()
        self._open = still_open
        self.ranges += finished
        return True

    def finish(self) -> Receipt:
        """Write the footers, and close the drafts."""
        part = Part.of(self.ranges)
        with self._open:
            for writer in self._writers.values():
                writer.add_key_value_metadata(part.footer)
        datasets = [dataset for dataset in DATASETS if dataset in self._drafts]
        return Receipt({f"{dataset}/{part.name}": self._drafts[dataset] for dataset in datasets})

    def close(self) -> None:
        """Close the drafts, finished or not."""
        self._open.close()

    def _writer(self, dataset: str, schema: pa.Schema) -> pq.ParquetWriter:
        if dataset not in self._writers:
            self._drafts[dataset], file = self._open.enter_context(self.folder.drafting())
            self._writers[dataset] = self._open.enter_context(_parquet_writer(file, schema))
        return self._writers[dataset]


def disjoint(parts: Iterable[Part]) -> tuple[list[Part], list[Part], list[Part]]:
    """Choose parts that share no run.

    Returns those, the parts whose runs are all among them, and the parts that only overlap them.
    The largest are chosen first, so a merged part stands in for what is left of its sources.
    """
    taken: dict[Series, list[tuple[int, int]]] = {}
    kept, covered, overlapping = list[Part](), list[Part](), list[Part]()
    for part in sorted(parts, key=lambda part: (-part.runs, len(part.name), part.name)):
        shared = 0
        for series, first, stop in part.ranges:
            spans = taken.setdefault(series, [])
            near = spans[max(bisect(spans, (first,)) - 1, 0) : bisect(spans, (stop,))]
            shared += sum(max(min(stop, b) - max(first, a), 0) for a, b in near)
        if not shared:
            kept.append(part)
            for series, first, stop in part.ranges:
                insort(taken[series], (first, stop))
        elif shared == part.runs:
            covered.append(part)
        else:
            overlapping.append(part)
    return sorted(kept, key=lambda part: part.ranges), covered, overlapping
