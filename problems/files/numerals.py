"""Cells as numbers, with a decimal point or a decimal comma."""

import re
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from problems.errors import InputError

_GROUPING = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f](?=\d{3}(?!\d))")
_NUMERIC = re.compile(r"[+-]?(?=[.,]?\d)[\d.,]+([eE][+-]?\d+)?( ?%)?|[+-]?(inf|infinity|nan)", re.I)
_PLAIN = {".": re.compile(r"[-+0-9.eE\n]*"), ",": re.compile(r"[-+0-9,eE\n]*")}
_DECIMAL_COMMA = re.compile(r",(?!\d{3}$)", re.M)
# Cells whose point could group thousands, by the file's separator. Spreadsheets write semicolons
# where the comma marks decimals, and tabs anywhere; but pandas and R end no fraction with a 0.
_THOUSANDS_POINT = {";": re.compile(r"\.\d{3}(?!\d)"), "\t": re.compile(r"\.\d\d0(?!\d)")}


@dataclass(frozen=True)
class NoValue:
    """A cell of a workbook that cannot be read. It is an error only in a column that is used."""

    reason: str


def require_values(cells: Iterable[Any]) -> None:
    for cell in cells:
        if isinstance(cell, NoValue):
            raise InputError(cell.reason)


def _bare(cell: str) -> str:
    """Return the cell with a plain minus sign, as accountants write (5) for -5, and no spaces."""
    cell = cell.replace("\u2212", "-").removeprefix("'")
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    return _GROUPING.sub("", cell)


def is_number(cell: str) -> bool:
    return _NUMERIC.fullmatch(_bare(cell)) is not None


def is_data(cells: Iterable[Any]) -> bool:
    return all(is_number(cell) for cell in cells if cell and isinstance(cell, str))


def numbers(
    columns: list[Sequence[Any]], lines: Sequence[int], gaps: bool = False, separator: str = ""
) -> list[list[Any]]:
    """Return the columns as numbers. With `gaps`, an empty cell is None, and otherwise an error.

    A table has one decimal mark, and is refused if its cells do not show which, as with "1,200".
    `separator` is that of the CSV file which the cells come from.
    """
    grouping = _THOUSANDS_POINT.get(separator)
    with suppress(TypeError, ValueError):  # most files hold nothing but plain numbers
        joined = "\n".join(map("\n".join, columns))
        if _PLAIN["."].fullmatch(joined) and not (grouping and grouping.search(joined)):
            return [list(map(float, column)) for column in columns]
        if _PLAIN[","].fullmatch(joined) and _DECIMAL_COMMA.search(joined):
            return [[float(cell.replace(",", ".")) for cell in column] for column in columns]
    seen: dict[str, int] = {}
    for line, row in zip(lines, zip(*columns, strict=True), strict=False):
        for cell in row:
            if cell is None or cell == "":
                if not gaps:
                    raise InputError(f"line {line}: a value is missing")
            elif isinstance(cell, str):
                seen.setdefault(cell, line)
            elif not isinstance(cell, int | float):
                require_values([cell])
                raise InputError(f"line {line}: {str(cell)!r} is not a number")
    mark = _mark(seen, separator)
    read = {cell: _read(cell, mark) for cell in seen} | {"": None}
    return [[read[c] if isinstance(c, str) else c for c in column] for column in columns]


def _mark(cells: dict[str, int], separator: str) -> str:
    """Return the table's decimal mark. `cells` gives the first line on which each cell occurs."""
    marks: dict[str, str] = {}
    doubts: dict[str, str] = {}  # the first cell in which each mark could be of either kind
    grouping = _THOUSANDS_POINT.get(separator)
    for cell, line in cells.items():
        readings = [mark for mark in ".," if is_number(cell) and _read(cell, mark) is not None]
        if not readings:
            raise InputError(f"line {line}: {cell[:80]!r} is not a number")
        if len(readings) == 1:
            marks.setdefault(readings[0], cell)
        elif "," in cell or (grouping and grouping.search(cell)):
            doubts.setdefault("comma" if "," in cell else "point", cell)
    if len(marks) == 2:
        where = " and ".join(f"{cell!r} on line {cells[cell]}" for cell in marks.values())
        raise InputError(f"it mixes decimal points and decimal commas: {where}")
    if doubts and not marks:
        mark = "comma" if "comma" in doubts else "point"
        where = f"line {cells[doubts[mark]]}: the {mark} in {doubts[mark]!r}"
        advice = "write thousands with no separator, or decimals with a fourth digit"
        if mark == "comma" or separator != "\t":
            raise InputError(f"{where} could mark decimals or thousands; {advice}")
        # Any program that writes three decimals makes such a file.
        warnings.warn(f"{where} is read as a decimal point; to be sure, {advice}", stacklevel=2)
    return next(iter(marks), ".")


def _read(cell: str, mark: str) -> float | None:
    """Return the number if it can be read with this decimal mark, the other grouping thousands."""
    text, other = _bare(cell), "," if mark == "." else "."
    if text.endswith("%"):
        share = _read(text[:-1].strip(), mark)
        return None if share is None else float(Decimal(repr(share)) / 100)
    if other in text:
        if not re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d*)?", text):
            return None
        text = text.replace(other, "")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None
