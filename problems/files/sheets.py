"""A table from a CSV, Parquet or .xlsx file: its header, wherever that stands, and its columns."""

import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from problems.errors import InputError
from problems.files import numerals
from problems.files.text import (
    is_from_r,
    read_text,
    separator_of,
    split_cells,
    with_na_as_nan,
    without_comments,
)
from problems.files.totals import row_of_totals
from problems.labels.names import folded

MAX_BYTES = 2**28  # of a file, and of what it unpacks to
MAX_COLUMNS = 100_000  # more than are wanted
TITLES = 20  # lines that may stand above the header

Line = tuple[int, list[Any]]  # its number in the file, and its cells


@dataclass
class Sheet:
    header: list[str]  # empty if it has none
    columns: list[Sequence[Any]]  # text from a CSV; otherwise numbers too, and None for a gap
    lines: Sequence[int]
    separator: str = ""  # of a CSV
    index_levels: int = 0  # how many of the first columns are known to be a DataFrame's index


def is_untitled(title: str) -> bool:
    """Whether a column has no title of the user's, as the index of a saved DataFrame has none."""
    return re.fullmatch(r"|Unnamed: \d+|__index_level_\d+__", title) is not None


def text(cell: Any) -> str:
    """Return a cell as a spreadsheet shows it: 2030.0 is "2030"."""
    whole = isinstance(cell, float) and cell.is_integer()
    return "" if cell is None else str(int(cell) if whole else cell)


def counts_rows(cells: Sequence[Any]) -> bool:
    """Whether a column only numbers the rows, in any order: from 0 as in pandas, or 1 as in R."""
    found = set(map(text, cells))
    return any(found == set(map(str, range(first, first + len(cells)))) for first in (0, 1))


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
    separator, lines = ("", _workbook(path, known)) if is_workbook else _csv(path, known, width)
    for number, cells in lines:
        if len(cells) > len(known) + MAX_COLUMNS:
            raise InputError(f"line {number} has {len(cells):,} values; is it one long line?")
    header, lines = _header(lines, known, width)
    lines = [line for line in lines if line[1] != header]  # files that were joined repeat it
    if not header and width:
        header, lines = _numbered_header(lines, width, path)
    if not header and width:
        blank = min((_first_filled(cells) for _, cells in lines), default=0)
        lines = [(number, cells[blank:]) for number, cells in lines]
    if (
        is_workbook and header
    ):  # a row ends at its last cell, so a column may lack even a blank title
        header = header + [""] * (max((len(cells) for _, cells in lines), default=0) - len(header))
    size = len(header) or width or 0
    for number, cells in lines:
        short = len(cells) < size and not is_workbook and any(header[len(cells) :] or [not header])
        if short or (len(cells) > size and _first_filled(cells[size:]) < len(cells) - size):
            wanted = f"{size} columns" if header else f"{size} variables"
            raise InputError(
                f"line {number} has {sum(c != '' for c in cells)} values, for {wanted}"
            )
    rows = (cells if len(cells) == size else (cells + [""] * size)[:size] for _, cells in lines)
    columns: list[Sequence[Any]] = list(zip(*rows, strict=True)) or [()] * size
    numbers = [number for number, _ in lines]
    if (end := row_of_totals(columns, numbers)) is not None:
        remark = f"{path.name}: line {numbers[end]} holds totals, and is left out"
        warnings.warn(remark + " with the notes below it" * bool(numbers[end + 1 :]), stacklevel=2)
        columns, numbers = [column[:end] for column in columns], numbers[:end]
    return Sheet(list(map(text, header)), columns, numbers, separator)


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


def _numbered_header(lines: list[Line], width: int, path: Path) -> tuple[list[Any], list[Line]]:
    """Split off the header 0, 1, 2, ... that pandas gives to columns without names.

    It is told from a row of values by the index below its empty corner, or by being the only row
    that is written without decimals.
    """
    if len(lines) < 2:
        return [], lines
    (number, first), rest = lines[0], lines[1:]
    corner = _first_filled(first)
    if list(map(text, first[corner:])) != list(map(str, range(width))):
        return [], lines
    if corner and _first_filled(rest[0][1]) < corner:
        return first, rest
    if width == 1:
        return [], lines
    if all(re.search("[.,e]", str(cell)) for _, cells in rest for cell in cells[corner:]):
        warnings.warn(f"{path.name}: line {number} is taken to number the columns", stacklevel=2)
        return first, rest
    warnings.warn(f"{path.name}: line {number} is read as values, not as a header", stacklevel=2)
    return [], lines


def _csv(path: Path, known: set[str], width: int | None) -> tuple[str, list[Line]]:
    """Return the separator and the lines. In a table of one column, "1,5" is a single number."""
    separator, content = separator_of(without_comments(read_text(path)))
    if from_r := is_from_r(content):
        content = with_na_as_nan(content, separator)
    lines = split_cells(content, separator)
    has_row_names = from_r and content.partition("\n")[2].startswith('"') and len(lines) > 1
    if has_row_names and all(len(cells) == len(lines[0][1]) + 1 for _, cells in lines[1:]):
        lines[0][1].insert(0, "")  # write.table leaves out their title
    if separator in ", " and width == 1:
        single = not lines or len(lines[0][1]) == 1 or numerals.is_data(lines[0][1])
        single = single and not (lines and lines[0][1] == ["", "0"])  # pandas's header
    else:
        header = max(
            lines[:TITLES], key=lambda line: _count_known(line[1], known), default=(0, [])
        )[1]
        single = separator in ", " and width is None and len(header) == 1
    if not single:
        return separator, lines
    if width is None and lines[0][0] == 1:  # pandas writes a lone NaN as "", unlike an empty line
        content = re.sub(r'^""$', "NaN", content, flags=re.M)
    return ",", split_cells(content, "\t")


def _workbook(path: Path, known: set[str]) -> list[Line]:
    from problems.files.workbook import read_rows  # openpyxl is slow to import

    return list(read_rows(path, lambda cells: _count_known(cells, known), MAX_BYTES).items())


def _parquet(path: Path) -> Sheet:
    """The index of a DataFrame comes first, as it does in a CSV, and NaN is a gap."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        with path.open("rb") as file:
            reader = pq.ParquetFile(file)
            _check_unpacked_size(reader.metadata)
            table = reader.read()
    except pa.ArrowException as error:
        raise InputError(f"it is not a whole Parquet file ({error})") from None
    cast = [c.cast(pa.float64()) if pa.types.is_decimal(c.type) else c for c in table.columns]
    header = table.column_names
    columns: list[Sequence[Any]] = [[v if v == v else None for v in c.to_pylist()] for c in cast]
    levels = 0
    for level in (table.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(level, dict):  # evenly spaced whole numbers, which only the metadata holds
            cells: Sequence[Any] = range(level["start"], level["stop"], level["step"])
            title = "" if level["name"] in (None, *header) else str(level["name"])
            if len(cells) != len(table) or (not title and cells == range(len(table))):
                continue
        elif level in header:
            at = header.index(level)
            title, cells = header.pop(at), columns.pop(at)
        else:
            continue
        header.insert(levels, title)
        columns.insert(levels, cells)
        levels += 1
    return Sheet(header, columns, range(1, len(table) + 1), index_levels=levels)


def _check_unpacked_size(metadata: Any) -> None:
    """Refuse a Parquet file that is too large once unpacked, at 8 bytes or more for a value."""
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = (group.column(i) for group in groups for i in range(group.num_columns))
    if sum(max(8 * c.num_values, c.total_uncompressed_size) for c in chunks) > MAX_BYTES:
        raise InputError(f"its {metadata.num_rows:,} rows unpack to more than {MAX_BYTES >> 20} MB")
