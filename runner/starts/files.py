"""Starts from a CSV, Parquet or .npy file, with columns matched to variables by name."""

import sys
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import InputError
from problems.problem import Problem
from problems.validation import checked_starts, nearest, numbers
from runner.config.decoding import read_text
from runner.starts import csv_numbers

MAX_BYTES = 2**28


@dataclass
class StartTable:
    path: Path
    array: Any = None  # the starts themselves, if they come from Python and not from a file
    _read: dict[Sequence[str], Array] = field(default_factory=dict)

    def starts(self, problem: Problem) -> Array:
        """As `rows`, with the labels of starts from Python matched to the problem's."""
        if self.array is None:
            return self.rows(problem.names)
        if not len(starts := problem.checked_starts(self.array, "starts")):
            raise InputError("starts holds no starts")
        return starts

    def rows(self, names: Sequence[str]) -> Array:
        """The starts, with a column for each of these variables, in their order."""
        if names not in self._read:
            readers = {".npy": self._npy, ".parquet": self._parquet, ".pq": self._parquet}
            try:
                reader = readers.get(self.path.suffix.lower(), self._csv)
                starts = reader(names)
                if not numbers(starts, "each start").size:
                    raise InputError("it holds no starts")
                self._read[names] = checked_starts(starts, names, "each start")
            except (InputError, OSError) as error:
                raise InputError(f"cannot read the starts in {self.path}: {error}") from None
        return self._read[names]

    def _npy(self, names: Sequence[str]) -> Array:
        try:  # mapped, so that a header cannot claim more memory than the file holds
            array = np.lib.format.open_memmap(self.path, mode="r")
        except Exception as error:
            raise InputError(f"it is not a whole .npy file of numbers ({error})") from None
        if array.dtype.names:
            header = array.dtype.names
            return np.column_stack(
                [
                    numbers(array[header[i]], f"column {header[i]!r}")
                    for i in self._match(header, names)
                ]
            )
        return array.reshape(-1, 1) if len(names) == 1 and array.ndim == 1 else array

    def _parquet(self, names: Sequence[str]) -> Array:
        import pyarrow as pa
        import pyarrow.parquet as pq

        try:
            with self.path.open("rb") as file:
                table = pq.ParquetFile(file).read()
        except pa.ArrowException as error:
            raise InputError(f"it is not a whole Parquet file ({error})") from None
        header = table.column_names
        vectors = [c.name for c in table.schema if pa.types.is_nested(c.type)]
        if vectors:  # one list per row, as in our own runs
            column = next((name for name in ("x", "x0") if name in vectors), vectors[0])
            return numbers(table[column].to_pylist(), f"column {column!r}")
        unnamed = header == [str(i) for i in range(len(names))] and header != list(names)
        columns = range(len(header)) if unnamed else self._match(header, names)
        return np.column_stack(
            [numbers(table[i].to_numpy(), f"column {header[i]!r}") for i in columns]
        )

    def _csv(self, names: Sequence[str]) -> Array:
        lines = csv_numbers.split(read_text(self.path), len(names))
        known = set(map(_folded, names))
        first = next(
            (i for i, line in enumerate(lines) if csv_numbers.is_data(line[1])), len(lines)
        )
        above = lines[: min(first, 20)]  # titles, and the header: the line with the most names
        hits = [len(known.intersection(map(_folded, cells))) for _, cells in above]
        wide = [i for i, (_, cells) in enumerate(above) if sum(map(bool, cells)) >= len(names)]
        if any(hits) or wide:
            at = int(np.argmax(hits)) if any(hits) else wide[-1]
            header, lines = lines[at][1], lines[at + 1 :]
            if any(map(csv_numbers.is_number, header)) and not any(hits):
                csv_numbers.numbers([above[at]])  # not a header, but a start with a bad value
            columns = self._match(header, names)
        else:
            header, lines = [], lines[first:]
            blank = min((list(map(bool, cells)).index(True) for _, cells in lines), default=0)
            columns = list(range(blank, blank + len(names)))
        width = max(len(header), columns[-1] + 1)
        lines = [line for line in lines if line[1] != header]  # files that were joined repeat it
        for number, cells in lines:
            if len(cells) <= max(columns) or any(cells[width:]):
                count = sum(map(bool, cells))
                wanted = f"{width} columns" if header else f"{len(names)} variables"
                raise InputError(f"line {number} has {count} values, for {wanted}")
        return np.array(csv_numbers.numbers([(k, [c[i] for i in columns]) for k, c in lines]))

    def _match(self, header: Sequence[str], names: Sequence[str]) -> list[int]:
        """The column of each variable. Case and spaces count only if names differ by them."""
        key = _folded if len(set(map(_folded, names))) == len(names) else str
        places: dict[str, list[int]] = {}
        for i, title in enumerate(header):
            places.setdefault(key(title), []).append(i)
        wanted = set(map(key, names))
        spare = [title for title in header if title and key(title) not in wanted]
        for name in names:
            if key(name) not in places:
                hint = f"; of the other columns, {nearest(name, spare)}" if spare else ""
                raise InputError(f"no column is named {name!r}{hint}")
            if len(places[key(name)]) > 1:
                raise InputError(f"two columns are named {name!r}")
        if spare:
            print(f"{self.path.name}: ignoring the columns {spare[:5]}", file=sys.stderr)
        return [places[key(name)][0] for name in names]


def read(path: Path) -> StartTable:
    if not path.is_file():
        raise InputError(f"the file of starts {str(path)!r} does not exist")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES >> 20} MB")
    return StartTable(path)


def _folded(name: str) -> str:
    visible = (c for c in unicodedata.normalize("NFKC", name) if c.isprintable())
    return "".join("".join(visible).casefold().split()).removeprefix("'")
