"""The starts of a sweep: the model's own, drawn at random, or read from a file.

Start number i is the same whatever the count, the chunk or the method, so a sweep can be extended.
A file is CSV, Parquet, .xlsx or .npy, and its columns are matched to the variables by name.
"""

import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import InputError, nearest
from problems.files import numerals, sheets
from problems.labels.names import Matcher, folded
from problems.problem import Problem
from problems.sampling import sobol, spread
from problems.validation import checked_starts, numbers
from runner.config.settings import StartSource

DEFAULT_COUNT = 100
MAX_SOBOL_VARIABLES = 21_201  # SciPy's limit


@dataclass
class StartTable:
    """Starts that the user has given, in a file or from Python."""

    path: Path
    array: Any = None  # the starts themselves, if they come from Python and not from a file
    _read: dict[Sequence[str], Array] = field(default_factory=dict)

    def starts(self, problem: Problem) -> Array:
        """Return the starts in the order of the problem's variables, shape (starts, n)."""
        if self.array is None:
            return self.rows(problem.names)
        if not len(starts := problem.checked_starts(self.array, "starts")):
            raise InputError("starts holds no starts")
        return starts

    def rows(self, names: Sequence[str]) -> Array:
        """Return the file's starts, with a column for each of these variables, in their order."""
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
        if header:
            titled = [i for i, title in enumerate(header) if not sheets.is_untitled(title)]
            titles = [header[i] for i in titled]
            is_numbered = titles == list(map(str, range(len(names)))) and {*titles} != {*names}
            used = titled if is_numbered else self._match(header, names)
            for i, cells in enumerate(columns):
                is_lost = i not in titled and i not in used and any(map(sheets.text, cells))
                if is_lost and not sheets.counts_rows(cells):
                    note = f"ignoring column {i + 1}, which has no title"
                    print(f"{self.path.name}: {note}", file=sys.stderr)
            columns = [columns[i] for i in used]
        values = numerals.numbers(columns, sheet.lines, separator=sheet.separator)
        return np.array(values, dtype=float).T

    def _match(self, header: Sequence[str], names: Sequence[str]) -> list[int]:
        """Return each variable's column. Case and spaces count only if names differ by them."""
        spelling = folded if len(set(map(folded, names))) == len(names) else str
        matcher = Matcher(map(spelling, header))
        found = [matcher.matches(spelling(name)) for name in names]
        used = {i for columns in found for i in columns}
        unused = [
            title
            for i, title in enumerate(header)
            if i not in used and not sheets.is_untitled(title)
        ]
        for name, columns in zip(names, found, strict=True):
            if not columns:
                hint = f"; of the other columns, {nearest(name, unused)}" if unused else ""
                raise InputError(f"no column is named {name!r}{hint}")
            if len(columns) > 1:
                raise InputError(f"two columns are named {name!r}")
        if unused:
            print(f"{self.path.name}: ignoring the columns {unused[:5]}", file=sys.stderr)
        return [columns[0] for columns in found]


def open_table(path: Path) -> StartTable:
    """Check that the file is there. It is read once the variables are known."""
    if not path.is_file():
        raise InputError(f"the file of starts {str(path)!r} does not exist")
    if path.stat().st_size > sheets.MAX_BYTES:
        raise InputError(f"{path} is larger than {sheets.MAX_BYTES >> 20} MB")
    return StartTable(path)


def start_table(starts: StartSource) -> StartTable | None:
    """Return the file of starts, if that is where they come from."""
    return None if starts.kind != "file" else open_table(Path(os.path.expanduser(str(starts.file))))


def count_starts(starts: StartSource, problem: Problem) -> int:
    """Return how many starts the settings ask for, for any kind but a file."""
    if starts.kind == "base":
        return 1
    if starts.kind == "listed":
        return min(len(problem.starts), starts.count or len(problem.starts))
    if starts.kind == "sobol" and problem.n > MAX_SOBOL_VARIABLES:
        raise InputError(
            f"starts=sobol takes at most {MAX_SOBOL_VARIABLES:,} variables, and {problem.name} "
            f"has {problem.n:,}; use starts=random"
        )
    return starts.count or DEFAULT_COUNT


def generate_starts(
    starts: StartSource, problem: Problem, seed: int, first: int, stop: int
) -> Array:
    """Return the starts first to stop - 1, for any kind but a file."""
    if starts.kind in ("listed", "base"):
        return problem.starts[first:stop]
    if starts.kind == "random":
        bits = np.random.PCG64(seed).advance(first * problem.n)
        unit = np.random.Generator(bits).random((stop - first, problem.n))
    else:
        unit = sobol(problem.n, seed, first, stop)
    return spread(problem, unit, starts.spread)
