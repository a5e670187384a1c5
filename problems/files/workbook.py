"""The cells of an .xlsx file, as a spreadsheet program shows them.

openpyxl streams the values. While it streams, it does not tell which cells are merged or hidden,
nor which values come from formulas, so a second pass over the sheet's XML finds those.
"""

import re
import warnings
import zipfile
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import openpyxl
from openpyxl.utils.cell import coordinate_to_tuple, get_column_letter, range_boundaries
from openpyxl.xml.functions import fromstring, iterparse

from problems.errors import InputError
from problems.files.numerals import NoValue
from problems.files.totals import TOTAL

HEADER_ROWS = 100  # in which a sheet is searched for names

Rows = dict[int, list[Any]]  # by their numbers, from 1


@dataclass
class _Markup:
    """What a sheet holds besides its values. Rows and columns count from 1."""

    merged: list[Any] = field(default_factory=list)  # left, top, right and bottom
    hidden_rows: list[int] = field(default_factory=list)
    formulas: dict[tuple[int, int], str] = field(default_factory=dict)  # by row and column
    no_value: dict[tuple[int, int], str] = field(default_factory=dict)  # and the reason


def read_rows(path: Path, count_names: Callable[[list[Any]], int], max_bytes: int) -> Rows:
    """Return the filled rows of the first visible sheet that has names, or else of the first."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > max_bytes:
                raise ValueError(f"it unpacks to more than {max_bytes >> 20} MB")
            is_calculated = _is_calculated(archive)
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheet, header = _chosen_sheet(book, count_names)
            rows = {k: list(map(_tidy, cells)) for k, cells in enumerate(sheet.values, 1) if cells}
            with sheet._get_source() as source:
                markup = _read_markup(source, is_calculated)
    except Exception as error:  # openpyxl raises whatever its parser meets
        raise InputError(f"it is not a whole .xlsx file ({error})") from None
    for (row, column), reason in markup.no_value.items():
        if column <= len(rows.get(row, ())):
            rows[row][column - 1] = NoValue(f"cell {get_column_letter(column)}{row} {reason}")
    rows = {k: cells for k, cells in rows.items() if any(cell != "" for cell in cells)}
    for row in _rows_of_totals(rows, markup):
        warnings.warn(f"{path.name}: line {row} holds totals, and is left out", stacklevel=2)
        del rows[row]
    if hidden := [row for row in markup.hidden_rows if row in rows]:
        warnings.warn(f"{path.name}: hidden rows are read too, such as {hidden[0]}", stacklevel=2)
    _fill_merged(rows, markup, header)
    for cells in rows.values():
        while cells and cells[-1] == "":  # cells that have only a format
            cells.pop()
    return rows


def _tidy(cell: Any) -> Any:
    return "" if cell is None else cell.strip() if isinstance(cell, str) else cell


def _is_calculated(archive: zipfile.ZipFile) -> bool:
    """Whether formulas have their results. Libraries store 0, and ask for a calculation.

    openpyxl's own `book.calculation` claims that request for every file that does not deny it.
    """
    parts = [name for name in archive.namelist() if re.fullmatch(r"xl/workbook\d*\.xml", name)]
    return not any(
        element.get("fullCalcOnLoad") in ("1", "true") or element.get("calcOnSave") == "0"
        for part in parts
        for element in fromstring(archive.read(part)).iterfind("{*}calcPr")
    )


def _chosen_sheet(book: Any, count_names: Callable[[list[Any]], int]) -> tuple[Any, int | None]:
    """Return the sheet to read, and the number of its row with the most names, if any has one."""
    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if not visible:
        raise ValueError("it has no visible sheet")
    for sheet in visible:
        sheet.reset_dimensions()  # which some programs write wrongly
        top = sheet.iter_rows(max_row=HEADER_ROWS, values_only=True)
        counts = [count_names(list(cells)) for cells in top]
        if any(counts):
            return sheet, counts.index(max(counts)) + 1
    return visible[0], None


def _read_markup(source: IO[bytes], is_calculated: bool) -> _Markup:
    markup, row = _Markup(), 0
    for _, element in iterparse(source):
        namespace, brace, tag = element.tag.rpartition("}")
        if tag == "mergeCell":
            markup.merged.append(range_boundaries(element.get("ref")))
        if tag != "row":
            continue
        row, column = int(float(element.get("r", row + 1))), 0
        if element.get("hidden") in ("1", "true"):
            markup.hidden_rows.append(row)
        for cell in element:
            column = coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else column + 1
            formula, value = (cell.findtext(namespace + brace + name) for name in "fv")
            if cell.get("t") == "e":
                markup.no_value[row, column] = f"holds the error {value}"
            if formula is None:
                continue
            markup.formulas[row, column] = formula
            gives_text = cell.get("t") in ("str", "inlineStr")
            if (not value and not gives_text) or (value == "0" and not is_calculated):
                markup.no_value[row, column] = (
                    f"has no value for its formula ={formula}; "
                    f"open the file in a spreadsheet program, recalculate it and save it"
                )
        element.clear()
    return markup


def _rows_of_totals(rows: Rows, markup: _Markup) -> list[int]:
    """Return the rows of Excel's subtotals, and a last row without a name that sums its column."""
    found, last = set(), max(rows, default=0)
    for (row, column), formula in markup.formulas.items():
        letter = get_column_letter(column)
        if formula.upper().startswith("SUBTOTAL("):
            found.add(row)
        elif row == last and re.fullmatch(
            rf"SUM\({letter}\d+:{letter}\d+\)", formula.replace("$", "")
        ):
            labels = [cell for cell in rows[row] if cell and isinstance(cell, str)]
            if all(map(TOTAL.fullmatch, labels)):
                found.add(row)
    return sorted(found.intersection(rows))


def _fill_merged(rows: Rows, markup: _Markup, header: int | None) -> None:
    """Repeat each merged cell over its range. A title is repeated only downwards."""
    numbers, width = list(rows), max(map(len, rows.values()), default=0)
    for left, top, right, bottom in markup.merged:
        if left > len(rows.get(top, ())):
            continue
        value = rows[top][left - 1]
        is_title = isinstance(value, str) and (header is None or top <= header)
        stop = left if is_title else min(right, width)
        for number in numbers[bisect_left(numbers, top) : bisect_right(numbers, bottom)]:
            rows[number] += [""] * (stop - len(rows[number]))
            rows[number][left - 1 : stop] = [value] * (stop - left + 1)
