"""A table from a CSV, Parquet or .xlsx file: its header, wherever that stands, and its columns."""

import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from problems.errors import InputError
from problems.files import numerals
from problems.files.text import read_text, separator_of, split_cells, without_comments
from problems.labels.names import folded

MAX_BYTES = 2**28  # of a workbook, unpacked
MAX_COLUMNS = 100_000  # more than are wanted
TITLES = 20  # lines that may stand above the header

Line = tuple[int, list[Any]]  # its number in the file, and its cells


@dataclass
class Sheet:
    header: list[str]  # empty if it has none
    columns: list[Sequence[Any]]  # text from a CSV; otherwise numbers too, and None for a gap
    lines: Sequence[int]


def is_untitled(title: str) -> bool:
    """Whether a column has no title of the user's, as the index of a saved DataFrame has none."""
    return re.fullmatch(r"|Unnamed: \d+|__index_level_\d+__", title) is not None


def text(cell: Any) -> str:
    """Return a cell as a spreadsheet shows it: 2030.0 is "2030"."""
    whole = isinstance(cell, float) and cell.is_integer()
    return "" if cell is None else str(int(cell) if whole else cell)


def read(path: Path, names: Iterable[str], what: str, width: int | None = None) -> Sheet:
    """Read a table whose header is the line that holds the most of `names`.

    If `width` is given, a table with that many numbers in each line needs no header. `what` says in
    messages what the file should hold.
    """
    if not path.is_file():
        raise InputError(f"the file of {what} does not exist")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"it is larger than {MAX_BYTES >> 20} MB")
    if path.suffix.lower() in (".parquet", ".pq"):
        return _parquet(path)
    known = set(map(folded, names))
    is_workbook = path.suffix.lower() in (".xlsx", ".xlsm")
    lines = _workbook(path, known) if is_workbook else _csv(path, known, width)
    for number, cells in lines:
        if len(cells) > len(known) + MAX_COLUMNS:
            raise InputError(f"line {number} has {len(cells):,} values; is it one long line?")
    header, lines = _header(lines, known, width)
    lines = [line for line in lines if line[1] != header]  # files that were joined repeat it
    if not header and width:
        blank = min((_first_filled(cells) for _, cells in lines), default=0)
        lines = [(number, cells[blank:]) for number, cells in lines]
    size = len(header) or width or 0
    for number, cells in lines:
        short = len(cells) < size and not is_workbook and any(header[len(cells) :] or [not header])
        if short or (len(cells) > size and _first_filled(cells[size:]) < len(cells) - size):
            wanted = f"{size} columns" if header else f"{size} variables"
            raise InputError(
                f"line {number} has {sum(c != '' for c in cells)} values, for {wanted}"
            )
    rows = (cells if len(cells) == size else (cells + [""] * size)[:size] for _, cells in lines)
    columns = list(zip(*rows, strict=True)) or [()] * size
    return Sheet(list(map(text, header)), list(columns), [number for number, _ in lines])


def _first_filled(cells: list[Any]) -> int:
    return next((i for i, cell in enumerate(cells) if cell != ""), len(cells))


def _count_known(cells: list[Any], known: set[str]) -> int:
    return len(known.intersection(folded(cell) for cell in cells if isinstance(cell, str)))


def _header(lines: list[Line], known: set[str], width: int | None) -> tuple[list[Any], list[Line]]:
    top = lines[:TITLES]
    first = next((i for i, (_, cells) in enumerate(top) if numerals.is_data(cells)), len(top))
    hits = [_count_known(cells, known) for _, cells in top[:first]]
    filled = [sum(cell != "" for cell in cells) for _, cells in top[:first]]
    if any(hits):
        at = max(range(first), key=lambda i: (hits[i], filled[i]))
    elif width is None:  # so that its names are refused, each with a hint
        at = filled.index(max(filled)) if filled else -1
    else:
        at = max((i for i in range(first) if filled[i] >= width), default=-1)
    if at < 0 and width is None and lines:
        raise InputError("it has no header that names the parameters")
    if at < 0:
        return [], lines[first:]
    number, header = lines[at]
    if not any(hits) and width and any(numerals.is_number(text(cell)) for cell in header):
        numerals.numbers([[cell] for cell in header], [number])  # a start with a bad value
    return header, lines[at + 1 :]


def _csv(path: Path, known: set[str], width: int | None) -> list[Line]:
    """In a table of one column, "1,5" is a single number."""
    separator, content = separator_of(without_comments(read_text(path)))
    lines = split_cells(content, separator)
    if separator in ", " and width == 1:
        single = not lines or len(lines[0][1]) == 1 or numerals.is_data(lines[0][1])
    else:
        header = max(
            lines[:TITLES], key=lambda line: _count_known(line[1], known), default=(0, [])
        )[1]
        single = separator in ", " and width is None and len(header) == 1
    return split_cells(content, "\t") if single else lines


def _workbook(path: Path, known: set[str]) -> list[Line]:
    """Return the lines of the first sheet that has some of the names, or else of the first."""
    import openpyxl

    def sheets(data_only: bool) -> list[list[Line]]:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=data_only)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # which some programs write wrongly
            return [list(enumerate(map(list, sheet.values), 1)) for sheet in book.worksheets]

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
                raise ValueError(f"it unpacks to more than {MAX_BYTES >> 20} MB")
        found = sheets(data_only=True)
        named = [
            any(_count_known(cells, known) for _, cells in lines[: 5 * TITLES]) for lines in found
        ]
        lines = found[at := named.index(True) if any(named) else 0]
        written = sheets(data_only=False)[at] if any(None in cells for _, cells in lines) else lines
    except Exception as error:  # openpyxl raises whatever its parser meets
        raise InputError(f"it is not a whole .xlsx file ({error})") from None
    for (number, cells), (_, formulas) in zip(lines, written, strict=True):
        for cell, formula in zip(cells, formulas, strict=True):
            if cell is None and formula is not None:
                raise InputError(
                    f"line {number}: {formula} has no value; open the file and save it"
                )
    tidy = [
        (k, ["" if c is None else c.strip() if isinstance(c, str) else c for c in cells])
        for k, cells in lines
    ]
    return [(number, cells) for number, cells in tidy if _first_filled(cells) < len(cells)]


def _parquet(path: Path) -> Sheet:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        with path.open("rb") as file:
            table = pq.ParquetFile(file).read()
    except pa.ArrowException as error:
        raise InputError(f"it is not a whole Parquet file ({error})") from None
    cast = [c.cast(pa.float64()) if pa.types.is_decimal(c.type) else c for c in table.columns]
    return Sheet(table.column_names, [c.to_pylist() for c in cast], range(1, len(table) + 1))
