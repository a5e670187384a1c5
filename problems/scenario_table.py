"""A table of scenarios, from a file or from memory, as titled columns and the names of its rows."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

from problems.errors import InputError, InputTypeError
from problems.files import numerals, sheets
from problems.labels.names import folded
from problems.labels.tables import is_frame, is_pandas
from problems.parameters import Parameters, titles

NAME = "scenario"  # the title of the column that names the scenarios


@dataclass
class ScenarioTable:
    header: list[str]
    columns: list[Sequence[Any]]
    size: int
    names: list[str] | None
    sheet: sheets.Sheet | None  # if it comes from a file


def read_table(given: Any, parameters: Parameters) -> ScenarioTable:
    """Return the columns of `given` that set parameters, and the names that the others give."""
    if isinstance(given, str | PathLike):
        sheet = sheets.read(Path(given).expanduser(), [NAME, *titles(parameters)], "scenarios")
        return _named(sheet, parameters, Path(given).name)
    if is_pandas(given):
        return _named(_frame_as_sheet(given if is_frame(given) else given.to_frame()), parameters)
    return _named(_object_as_sheet(given), parameters)


def _frame_as_sheet(frame: Any) -> sheets.Sheet:
    """The levels of the index come first, unless it holds whole numbers and has no name."""
    index = frame.index
    has_labels = index.dtype.kind not in "iu" or index.name is not None
    levels = [index.get_level_values(i) for i in range(index.nlevels)] if has_labels else []
    header = ["" if own.name is None or own.name in frame else str(own.name) for own in levels]
    columns = [*(level.to_series() for level in levels), *(column for _, column in frame.items())]
    cells = [column.astype(object).where(column.notna(), None).tolist() for column in columns]
    lines = range(1, len(frame) + 1)
    return sheets.Sheet([*header, *map(str, frame)], cells, lines, index_levels=len(levels))


def _object_as_sheet(given: Any) -> sheets.Sheet:
    if isinstance(given, Mapping):
        has_scalar = any(isinstance(column, str | Real) for column in given.values())
        if has_scalar or len(set(map(len, given.values()))) > 1:
            raise InputError("a dictionary of scenarios must hold columns of one length")
        size = max(map(len, given.values()), default=0)
        columns: list[Sequence[Any]] = [list(column) for column in given.values()]
        return sheets.Sheet(list(map(str, given)), columns, range(1, size + 1))
    if hasattr(given, "to_dicts"):  # Polars
        given = given.to_dicts()
    elif hasattr(given, "to_pylist"):  # Arrow
        given = given.to_pylist()
    if not isinstance(given, Sequence) or not all(isinstance(row, Mapping) for row in given):
        raise InputTypeError("scenarios must be a DataFrame, a list of dictionaries, or a file")
    header = list({name: None for row in given for name in row})
    columns = [[row.get(name) for row in given] for name in header]
    return sheets.Sheet(list(map(str, header)), columns, range(1, len(given) + 1))


def _named(sheet: sheets.Sheet, parameters: Parameters, file: str = "") -> ScenarioTable:
    """The column "scenario" names the rows. Without one, the index of a DataFrame does."""
    header, columns = sheet.header, sheet.columns
    filled = [i for i, column in enumerate(columns) if not _is_blank(header[i], column)]
    naming = [i for i in filled if folded(header[i]) == NAME and header[i] not in parameters][:1]
    index = _index_columns(sheet, filled, parameters, may_be_titled=bool(file and not naming))
    index = [i for i in index if i not in naming]
    rest = [i for i in filled if i not in naming + index]
    kept = [i for i in rest if not sheets.is_untitled(header[i])]
    for i in sorted({*rest} - {*kept}):
        _leave_out(sheet, i, file)
    for i in naming + index + kept if file else ():
        numerals.require_values(columns[i])
    labels = [
        i for i in index if not (sheets.is_untitled(header[i]) and sheets.counts_rows(columns[i]))
    ]
    names = _names(columns[naming[0]]) if naming else _index_names(sheet, labels, file)
    if file and labels and (naming or not names):
        warnings.warn(f"{file}: ignoring the labels in column {labels[0] + 1}", stacklevel=2)
    cells = [_tidied(columns[i], header[i], parameters) if file else columns[i] for i in kept]
    kept_titles = [header[i] for i in kept]
    return ScenarioTable(kept_titles, cells, len(sheet.lines), names, sheet if file else None)


def _is_blank(title: str, cells: Sequence[Any]) -> bool:
    return sheets.is_untitled(title) and not any(map(sheets.text, cells))


def _stem(title: str) -> str:
    return folded(title.partition("[")[0])


def _index_columns(
    sheet: sheets.Sheet, filled: list[int], parameters: Parameters, may_be_titled: bool
) -> list[int]:
    """Return the columns that hold the index of a DataFrame, but for levels that are parameters.

    CSV and .xlsx do not mark the index. It is the first columns, if they have no titles, or if they
    hold words that cannot be meant for a parameter whose title is misspelt.
    """
    known = set(map(_stem, parameters))
    if sheet.index_levels:
        return [i for i in filled if i < sheet.index_levels and _stem(sheet.header[i]) not in known]
    present = set(map(_stem, sheet.header))
    others = [default for name, default in parameters.items() if _stem(name) not in present]
    takes_words = any(
        isinstance(default, str | bool) or not (isinstance(default, Real | Iterable))
        for default in others
    )
    index = []
    for i in filled:
        title, cells = sheet.header[i], map(sheets.text, sheet.columns[i])
        if _stem(title) in known or folded(title) == NAME:
            break
        if sheets.is_untitled(title):
            fits = sheets.text(sheet.columns[i][0]) != "" and not any(map(_is_fraction, cells))
        else:
            fits = may_be_titled and not takes_words and not present.isdisjoint(known)
            fits = fits and all(cell and not numerals.is_number(cell) for cell in cells)
        if not fits:
            break
        index.append(i)
    return index


def _is_fraction(cell: str) -> bool:
    return numerals.is_number(cell) and not cell.isdecimal()


def _leave_out(sheet: sheets.Sheet, i: int, file: str) -> None:
    """A column without a title may hold remarks. Numbers there could be meant for a parameter."""
    if sheet.header[i] and sheets.counts_rows(sheet.columns[i]):
        return  # "Unnamed: 0", the row numbers of a frame that was saved, read and saved again
    if i and sheet.columns[i] == sheet.columns[i - 1] and not sheet.separator:
        return  # it is merged with its neighbour
    before_titles = all(map(sheets.is_untitled, sheet.header[:i]))
    for line, cell in zip(sheet.lines, map(sheets.text, sheet.columns[i]), strict=True):
        if numerals.is_number(cell) or (cell and before_titles):
            raise InputError(
                f"line {line}: {cell!r} is in column {i + 1}, which has no title; "
                f"give it that of a parameter, or {NAME!r}"
            )
    warnings.warn(
        f"{file or 'scenarios'}: ignoring column {i + 1}, which has no title", stacklevel=2
    )


def _index_names(sheet: sheets.Sheet, levels: list[int], file: str) -> list[str] | None:
    """Return the index as names. That of a file is passed over if it has no title and repeats."""
    if not levels:
        return None
    labels: Sequence[Any] = sheet.columns[levels[0]]
    if len(levels) > 1:
        rows = zip(*(sheet.columns[i] for i in levels), strict=True)
        labels = [tuple(map(_whole_number, row)) if sheet.separator else row for row in rows]
    is_untitled = all(sheets.is_untitled(sheet.header[i]) for i in levels)
    if file and is_untitled and len(set(map(str, labels))) < len(labels):
        return None
    return _names(labels)


def _whole_number(cell: str) -> str | int:
    return int(cell) if re.fullmatch(r"0|[1-9]\d{0,17}", cell) else cell


def _names(cells: Iterable[Any]) -> list[str]:
    names = [sheets.text(cell) or str(number) for number, cell in enumerate(cells, 1)]
    if len(set(names)) < len(names):
        raise InputError(f"two scenarios are named {Counter(names).most_common(1)[0][0]!r}")
    return names


def _tidied(cells: Sequence[Any], title: str, parameters: Parameters) -> list[Any]:
    """Empty the cells that say NaN, and those that say NA, as R does, unless the column is text.

    Letters and their accents are composed, as they are in a model's source; macOS may split them.
    """
    default = next((v for name, v in parameters.items() if _stem(name) == _stem(title)), None)
    gaps = {"nan", "NaN", "NAN", "<NA>"}
    if "NA" in cells and not isinstance(default, str):
        others = [cell for cell in cells if cell not in ("NA", "", None)]
        if isinstance(default, Real) or (others and numerals.is_data(others)):
            gaps.add("NA")
    return [
        ("" if cell in gaps else unicodedata.normalize("NFC", cell))
        if isinstance(cell, str)
        else cell
        for cell in cells
    ]
