"""Starts from a CSV, Parquet, .xlsx or .npy file, with columns matched to variables by name."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import InputError
from problems.files import numerals, sheets
from problems.problem import Problem
from problems.validation import checked_starts, nearest, numbers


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
            try:
                reader = self._npy if self.path.suffix.lower() == ".npy" else self._table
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

    def _table(self, names: Sequence[str]) -> Array:
        sheet = sheets.read(self.path, names, "starts", len(names))
        header, columns = sheet.header, sheet.columns
        vectors = {h: c for h, c in zip(header, columns, strict=False) if c and type(c[0]) is list}
        if vectors:  # one list per row, as in our own runs
            title = next((name for name in ("x", "x0") if name in vectors), next(iter(vectors)))
            return numbers(vectors[title], f"column {title!r}")
        if header and (header != list(map(str, range(len(names)))) or header == list(names)):
            columns = [columns[i] for i in self._match(header, names)]
        return np.array(numerals.numbers(columns, sheet.lines), dtype=float).T

    def _match(self, header: Sequence[str], names: Sequence[str]) -> list[int]:
        """The column of each variable. Case and spaces count only if names differ by them."""
        key = sheets.folded if len(set(map(sheets.folded, names))) == len(names) else str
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
    if path.stat().st_size > sheets.MAX_BYTES:
        raise InputError(f"{path} is larger than {sheets.MAX_BYTES >> 20} MB")
    return StartTable(path)
