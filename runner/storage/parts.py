"""A part: some finished runs, as a file in runs/ and, if they have any history, one in history/.

The runs file is published last, so it is the commit mark. Its footer lists the ranges that it
holds, and the version of equisweep that made them. A part's rows never change.
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq

from runner import __version__
from runner.config.hashes import digest
from runner.storage.keys import Range, Series

DATASETS = ("history", "runs")  # in the order of publishing
EMPTY = "empty.parquet"  # some readers refuse a dataset with no file
RANGES, VERSION = b"equisweep.ranges", b"equisweep.version"


@dataclass(frozen=True)
class Part:
    name: str
    ranges: list[Range]
    version: str

    @staticmethod
    def of(ranges: Iterable[Range]) -> "Part":
        """Named by its first range and a hash of all, so the same runs get the same name."""
        if not (ordered := sorted(ranges)):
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

    def encode(self, rows: pa.Table) -> pa.Buffer:
        """One of its files."""
        ranges = json.dumps([(str(series), first, stop) for series, first, stop in self.ranges])
        floats = [field.name for field in rows.schema if field.type == pa.float64()]
        vectors = [field.name for field in rows.schema if field.type == pa.list_(pa.float64())]
        file = pa.BufferOutputStream()
        pq.write_table(
            rows.replace_schema_metadata({RANGES: ranges, VERSION: self.version}),
            file,
            compression="zstd",
            row_group_size=2**17,
            # Split bytes of floats compress far better, but a dictionary would override that.
            use_dictionary=[name for name in rows.column_names if name not in floats + vectors],
            use_byte_stream_split=floats + [f"{name}.list.element" for name in vectors],
        )
        return file.getvalue()
