"""A table of numbers from CSV text, however a spreadsheet or a person saved it."""

import csv
import io
import re
from collections import Counter

from problems.errors import InputError

# "Tab" first: a file that has one of these on every line is split by the earliest.
SEPARATORS = ("\t", ";", "|", ",", " ")
_GROUPING = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f](?=\d{3}(?!\d))")
_NUMERIC = re.compile(r"[+-]?(?=[.,]?\d)[\d.,]+([eE][+-]?\d+)?|[+-]?(inf|infinity|nan)", re.I)

Line = tuple[int, list[str]]  # its number in the file, and its cells


def split(text: str, n: int) -> list[Line]:
    """The lines that hold anything, in cells. With one variable, "1,5" is a single number."""
    text = re.sub(r"\r\n?", "\n", text).rstrip("\x1a")
    text = re.sub(r"\A# ?(?![A-Z/0]+[!?]|N/A)", "", text)  # NumPy writes its header as a comment
    text = re.sub(r"^(#( .*)?|```.*)$", "", text, flags=re.M)  # but #DIV/0! is no comment
    if declared := re.match(r'"?sep=(.)"?[^\n\w]*\n', text, re.I):
        return _cells("\n" + text[declared.end() :], declared[1])
    data = [line for line in text[: 200_000 + 40 * n].splitlines() if re.search(r"\d", line)]
    data = data[len(data) // 2 :]  # titles and headers come first
    data = [re.sub(r'"[^"]*"|\[[^\]]*\]', "0", line.strip(" ")) for line in data]
    counts = Counter(s for line in data for s in SEPARATORS if s in line)
    separator = next((s for s in SEPARATORS if 2 * counts[s] > len(data)), ",")
    lines = _cells(text, separator)
    if n == 1 and (
        not lines or (separator in ", " and (len(lines[0][1]) == 1 or is_data(lines[0][1])))
    ):
        return _cells(text, "\t")
    return lines


def _cells(text: str, separator: str) -> list[Line]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        lines = [(reader.line_num, [cell.strip() for cell in row]) for row in reader if row]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}") from None
    return [(number, _rejoined(cells, separator)) for number, cells in lines if any(cells)]


def _rejoined(cells: list[str], separator: str) -> list[str]:
    """Mend names such as flow[a,b] that were written without quotes."""
    joined: list[str] = []
    for cell in cells:
        if joined and joined[-1].count("[") > joined[-1].count("]"):
            joined[-1] += separator + cell
        else:
            joined.append(cell)
    return joined


def _bare(cell: str) -> str:
    cell = cell.replace("\u2212", "-").removeprefix("'")
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    return _GROUPING.sub("", cell)


def is_number(cell: str) -> bool:
    return _NUMERIC.fullmatch(_bare(cell)) is not None


def is_data(cells: list[str]) -> bool:
    return all(is_number(cell) for cell in cells if cell)


def numbers(lines: list[Line]) -> list[list[float]]:
    """The cells as numbers. The whole table has one decimal mark, which its numbers must reveal."""
    marks: dict[str, tuple[int, str]] = {}
    doubtful = None
    for number, cells in lines:
        for cell in cells:
            if not is_number(cell):
                raise InputError(
                    f"line {number}: "
                    + (f"{cell!r} is not a number" if cell else "a value is missing")
                )
            readings = [mark for mark in ".," if _read(cell, mark) is not None]
            if len(readings) == 1:
                marks.setdefault(readings[0], (number, cell))
            elif not readings:
                raise InputError(f"line {number}: {cell!r} is not a number")
            elif doubtful is None and "," in cell:
                doubtful = number, cell
    if len(marks) == 2:
        where = " and ".join(f"{cell!r} on line {number}" for number, cell in marks.values())
        raise InputError(f"it mixes decimal points and decimal commas: {where}")
    if doubtful and not marks:
        raise InputError(
            f"line {doubtful[0]}: the comma in {doubtful[1]!r} could mark decimals or thousands; "
            f"write it with a decimal point, or with no separator"
        )
    mark = next(iter(marks), ".")
    return [[_read(cell, mark) or 0.0 for cell in cells] for _, cells in lines]


def _read(cell: str, mark: str) -> float | None:
    """The number with this decimal mark, where the other mark may only group thousands."""
    text, other = _bare(cell), "," if mark == "." else "."
    if other in text:
        if not re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d*)?", text):
            return None
        text = text.replace(other, "")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None
