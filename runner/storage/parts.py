"""A part: some finished runs, as a file in runs/ and, if they have any history, one in history/.

The runs file is published last, so it is the commit mark. Its footer lists the ranges that it
holds, and the version of equisweep that made them. A part's rows never change.
"""

import json
import re
from bisect import bisect, insort
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import pyarrow as pa
import pyarrow.parquet as pq

from runner import __version__
from runner.config.hashes import digest
from runner.storage.keys import Range, Series

DATASETS = ("history", "runs")  # in the order of publishing
EMPTY = "empty.parquet"  # some readers refuse a dataset with no file
NAMED = re.compile(r"(part-[0-9a-f-]+|empty)\.parquet")
GROUP_BYTES = 2**23
RANGES, VERSION = b"equisweep.ranges", b"equisweep.version"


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
        """Named by its first range and a hash of all, so the same runs get the same name."""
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
        """A part that names no version was made by the one that began its folder."""
        ranges = [
            Range(Series(*str(series).split("/", 1)), int(first), int(stop))
            for series, first, stop in json.loads(footer[RANGES])
        ]
        return Part(name, ranges, footer.get(VERSION, b"").decode() or first_version)

    def write(self, file: pa.NativeFile, pieces: Iterable[pa.Table]) -> None:
        """One of its files, from tables with the same columns."""
        ranges = json.dumps([(str(series), first, stop) for series, first, stop in self.ranges])
        groups = _gathered(pieces)
        schema = (first := next(groups)).schema
        floats = [field.name for field in schema if field.type == pa.float64()]
        vectors = [field.name for field in schema if field.type == pa.list_(pa.float64())]
        with pq.ParquetWriter(
            file,
            schema.with_metadata({RANGES: ranges, VERSION: self.version}),
            compression="zstd",
            # Split bytes of floats compress far better, but a dictionary would override that.
            use_dictionary=[name for name in schema.names if name not in floats + vectors],
            use_byte_stream_split=floats + [f"{name}.list.element" for name in vectors],
        ) as writer:
            for rows in chain([first], groups):
                writer.write_table(rows, row_group_size=2**17)


def _gathered(pieces: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Small tables together, since each would be a row group."""
    held, size = list[pa.Table](), 0
    for rows in pieces:
        held, size = [*held, rows], size + rows.nbytes
        if size > GROUP_BYTES:
            yield pa.concat_tables(held)
            held, size = [], 0
    if held:
        yield pa.concat_tables(held)


def disjoint(parts: Iterable[Part]) -> tuple[list[Part], list[Part], list[Part]]:
    """Those that count, those whose runs are all in these, and those that only overlap them.

    The largest come first, so a merged part stands in for what is left of its sources.
    """
    taken: dict[Series, list[tuple[int, int]]] = {}
    kept, covered, overlapping = list[Part](), list[Part](), list[Part]()
    for part in sorted(parts, key=lambda part: (-part.runs, len(part.name), part.name)):
        shared = 0
        for series, first, stop in part.ranges:
            spans = taken.setdefault(series, [])
            near = spans[max(bisect(spans, (first,)) - 1, 0) : bisect(spans, (stop,))]
            shared += sum(max(min(stop, b) - max(first, a), 0) for a, b in near)
        (kept if not shared else covered if shared == part.runs else overlapping).append(part)
        for series, first, stop in () if shared else part.ranges:
            insort(taken[series], (first, stop))
    return sorted(kept, key=lambda part: part.ranges), covered, overlapping
