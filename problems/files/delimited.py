"""CSV text as lines of cells, whatever separates them."""

import csv
import io
import re
from collections import Counter

from problems.errors import InputError

# "Tab" first: a file that has one of these on every line is split by the earliest.
SEPARATORS = ("\t", ";", "|", ",", " ")
LOOK = 200_000  # characters in which the separator is sought, besides two whole lines

Line = tuple[int, list[str]]  # its number in the file, and its cells


def cleaned(text: str) -> str:
    text = re.sub(r"\r\n?", "\n", text).rstrip("\x1a")
    text = re.sub(r"\A# ?(?![A-Z/0]+[!?]|N/A)", "", text)  # NumPy writes its header as a comment
    return re.sub(r"^(#( .*)?|```.*)$", "", text, flags=re.M)  # but #DIV/0! is no comment


def separator_of(text: str) -> tuple[str, str]:
    """It, and the text without any line that declares it."""
    if declared := re.match(r'"?sep=(.)"?[^\n\w]*\n', text, re.I):
        return declared[1], "\n" + text[declared.end() :]
    lines = (text[:LOOK] + "\n".join(text[LOOK:].split("\n", 2)[:2])).splitlines()
    data = [line for line in lines if re.search(r"\d", line)] or list(filter(str.strip, lines))
    data = data[len(data) // 2 :]  # titles and headers come first
    data = [re.sub(r'"[^"]*"|\[[^\][]*\]', "0", line.strip(" ")) for line in data]
    counts = Counter(s for line in data for s in SEPARATORS if s in line)
    return next((s for s in SEPARATORS if 2 * counts[s] > len(data)), ","), text


def cells(text: str, separator: str) -> list[Line]:
    """The lines that hold anything."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        lines = [(reader.line_num, [cell.strip() for cell in row]) for row in reader if row]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}") from None
    mend = "[" in text
    return [(k, _rejoined(row, separator) if mend else row) for k, row in lines if any(row)]


def _rejoined(row: list[str], separator: str) -> list[str]:
    """Mend names such as flow[a,b] that were written without quotes."""
    joined: list[list[str]] = []
    unclosed = 0
    for cell in row:
        if unclosed > 0:
            joined[-1].append(cell)
        else:
            joined.append([cell])
        unclosed = max(unclosed, 0) + cell.count("[") - cell.count("]")
    return row if unclosed > 0 else list(map(separator.join, joined))
