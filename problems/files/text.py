"""A user's file as text, and CSV text as lines of cells, whatever separates them."""

import csv
import io
import re
from collections import Counter
from pathlib import Path

from problems.errors import InputError

# A file is split by the first of these that most of its lines hold, so "1,5;2,5" has two cells.
SEPARATORS = ("\t", ";", "|", ",", " ")
SAMPLE_LENGTH = 200_000  # characters in which the separator is sought, besides two whole lines

Line = tuple[int, list[str]]  # its number in the file, and its cells


def read_text(path: Path) -> str:
    """Decode a file by its byte-order mark, or else by the first encoding that fits all its bytes.

    Excel saves CSV as UTF-8, UTF-16 or Windows-1252. Libraries that guess by statistics take some
    short UTF-8 tables for Windows-1252, which garbles labels; this one tries encodings in order.
    """
    from bs4.dammit import UnicodeDammit  # slow to import

    encodings = ["utf-8", "windows-1252", "latin-1"]
    text = UnicodeDammit(path.read_bytes(), user_encodings=encodings).unicode_markup or ""
    if "\0" in text or text.startswith("PK\x03\x04"):  # which begins a zip file, such as .xlsx
        raise InputError("it is not a text file; save it as CSV or YAML")
    return text


def without_comments(text: str) -> str:
    """Blank out comments and Markdown's fences. The lines keep their numbers."""
    text = re.sub(r"\r\n?", "\n", text).rstrip("\x1a")
    text = re.sub(r"\A# ?(?![A-Z/0]+[!?]|N/A)", "", text)  # NumPy writes its header as a comment
    return re.sub(r"^(#( .*)?|```.*)$", "", text, flags=re.M)  # but #DIV/0! is no comment


def separator_of(text: str) -> tuple[str, str]:
    """Return the separator, and the text without Excel's line "sep=;" if it has one."""
    if declared := re.match(r'"?sep=(.)"?[^\n\w]*\n', text, re.I):
        return declared[1], "\n" + text[declared.end() :]
    lines = (text[:SAMPLE_LENGTH] + "\n".join(text[SAMPLE_LENGTH:].split("\n", 2)[:2])).splitlines()
    data = [line for line in lines if re.search(r"\d", line)] or list(filter(str.strip, lines))
    data = data[len(data) // 2 :]  # titles and headers come first
    # Separators within quotes, or within the brackets of a name, do not count.
    data = [re.sub(r'"[^"]*"|\[[^\][]*\]', "0", line.strip(" ")) for line in data]
    counts = Counter(s for line in data for s in SEPARATORS if s in line)
    return next((s for s in SEPARATORS if 2 * counts[s] > len(data)), ","), text


def is_from_r(text: str) -> bool:
    """Whether the header is quoted throughout, as R writes it. R quotes all other text as well."""
    return re.match(r'"[\w.]*"([\t;, ]"[^"\n]*")*\n', text) is not None


def with_na_as_nan(text: str, separator: str) -> str:
    """Spell R's missing value as NaN. The text "NA" is in quotes, and stays."""
    within_cell = rf"[^{re.escape(separator)}\n]"
    pattern = rf'("[^"]*")|(?<!{within_cell})NA(?!{within_cell})'
    return re.sub(pattern, lambda found: found[1] or "NaN", text)


def split_cells(text: str, separator: str) -> list[Line]:
    """Return the lines that hold anything, as cells."""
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
