"""Tables and notes for the user: on a terminal, as CSV or JSON, and in LaTeX.

Names come from the user's model and must stay text everywhere. So control characters are spelt
out on a terminal, formulas are disarmed in CSV, and markup is escaped in LaTeX.
"""

import csv
import io
import json
import math
import re
import shlex
import sys
from collections.abc import Iterable, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any, TextIO

from problems.errors import printable

FORMATS = ("table", "csv", "json")
SHORT_TABLE = 40  # the lines that are kept of a long table on a terminal
DASH = "\u2013"  # stands for a missing number
Rows = Iterable[Sequence[Any]]

_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho"
_GREEK += " varsigma sigma tau upsilon phi chi psi omega"
_TEX = {c: "\\" + c for c in "&%$#_{}"} | {c: "{" + c + "}" for c in "[]*"}
_TEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_TEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_TEX |= {chr(0x3B1 + i): f"$\\{name}$" for i, name in enumerate(_GREEK.split()) if name != "o"}

_RULE_UNDER_HEADER = "    \n    \n -  \n" + "    \n" * 5


def note(text: str) -> None:
    """Tell the user something on standard error, where it cannot mix with a table of results."""
    print(f"note: {printable(text)}", file=sys.stderr)


def command_line(words: Iterable[str]) -> str:
    """Return a command that the user can paste into this system's shell."""
    if sys.platform == "win32":
        return " ".join(map(_quoted_for_windows, words))
    return shlex.join(words)


def _quoted_for_windows(word: str) -> str:
    """cmd.exe knows only double quotes. `subprocess.list2cmdline` would leave & and > bare."""
    if re.fullmatch(r"[\w+=:./\\-]+", word):
        return word
    # Backslashes are doubled only before a quote, the closing one included.
    return '"' + re.sub(r'(\\+)(?="|\Z)', r"\1\1", word).replace('"', '""') + '"'


def table(header: Sequence[str], rows: Iterable[Sequence[str]], left: Iterable[int] = (0,)) -> str:
    """Return an aligned table of texts, none of which is cut short or wrapped.

    The columns numbered in `left` are aligned left, and the others right. A title in the header
    may have two lines.
    """
    from rich.box import Box  # a report prints no table, and need not wait for Rich
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    box = Box(_RULE_UNDER_HEADER, ascii=True)
    grid = Table(box=box, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    on_left = set(left)
    for i, title in enumerate(header):
        heading = Text("\n".join(map(printable, title.rsplit("\n", 1))))
        grid.add_column(heading, justify="left" if i in on_left else "right", no_wrap=True)
    for row in rows:
        grid.add_row(*(Text(printable(entry)) for entry in row))
    page = io.StringIO()
    Console(file=page, width=2**30, height=1, color_system=None, force_jupyter=False).print(grid)
    return "\n".join(line.rstrip() for line in page.getvalue().splitlines())


def write(kind: str, header: Sequence[str], rows: Rows, file: TextIO) -> None:
    """Write values in one of `FORMATS`. CSV and JSON are streamed, so `rows` may be long."""
    if kind == "csv":
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_csv_cell, header))
        writer.writerows(map(_csv_cell, row) for row in rows)
    elif kind == "json":
        file.write("[")
        for i, row in enumerate(rows):
            record = dict(zip(header, map(_json_value, row), strict=True))
            file.write(("," if i else "") + "\n" + json.dumps(record, ensure_ascii=False))
        file.write("\n]\n")
    else:
        rows = list(rows)
        text = {i for row in rows for i, value in enumerate(row) if isinstance(value, str | list)}
        file.write(table(header, [[shown(value) for value in row] for row in rows], text) + "\n")


def write_short(
    header: Sequence[str], rows: Sequence[Sequence[Any]], file: TextIO, full: bool
) -> None:
    """Write a table for a terminal. Unless `full`, a long one loses its middle."""
    hidden = 0 if full or len(rows) <= SHORT_TABLE + 10 else len(rows) - SHORT_TABLE
    if hidden:
        gap = ["...", *[None] * (len(header) - 1)]
        rows = [*rows[: SHORT_TABLE // 2], gap, *rows[-SHORT_TABLE // 2 :]]
    write("table", header, rows, file)
    if hidden:
        print(f"{hidden:,} rows are left out; --full gives all", file=file)


def save(path: Path, header: Sequence[str], rows: Rows) -> None:
    """Write a CSV or JSON file, as the ending of its name says."""
    with path.open("w", encoding="utf-8", newline="") as file:
        write(path.suffix.lower()[1:], header, rows, file)


def shown(value: Any) -> str:
    """Return a value as people read it: seven digits of a number, eight entries of a list."""
    if isinstance(value, list | tuple):
        entries = [shown(entry) for entry in value[:8]] + ["..."] * (len(value) > 8)
        return f"[{', '.join(entries)}]"
    if isinstance(value, float):
        return f"{value + 0.0:.7g}"  # adding 0 turns -0 into 0
    return "" if value is None else str(value)


def _csv_cell(value: Any) -> Any:
    """Return a value for CSV. An apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(value, list | tuple | dict):
        return json.dumps(_json_value(value), ensure_ascii=False)
    if isinstance(value, str):
        risky = value.startswith(("\t", "\r")) or value.lstrip().startswith(("=", "+", "-", "@"))
        return "'" * risky + value.replace("\r\n", "\n").replace("\r", "\n")
    return value


def _json_value(value: Any) -> Any:
    """Return a value in JSON's types. JSON has no NaN or infinity, so they become null."""
    if isinstance(value, float | Decimal):
        if isinstance(value, Decimal) and value == int(value):  # as DuckDB's sums of counts are
            return int(value)
        return float(value) if math.isfinite(value) else None
    if isinstance(value, list | tuple):
        return [_json_value(entry) for entry in value]
    if isinstance(value, dict):
        return {str(key): _json_value(entry) for key, entry in value.items()}
    return value if value is None or isinstance(value, int | str) else str(value)


def tex(text: str) -> str:
    """Escape text for LaTeX."""
    return "".join(_TEX.get(c, c) for c in printable(text)).replace(DASH, "--")


def tex_row(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"


def tex_table(columns: int, head: list[str], body: list[str], settings: str = "") -> str:
    """Return a longtable around finished lines of LaTeX. Only its first column is aligned left."""
    lines = [
        r"{\footnotesize" + settings,
        r"\begin{longtable}{l" + "r" * (columns - 1) + "}",
        r"\toprule",
        *head,
        r"\midrule\endhead",
        *body,
        r"\bottomrule",
        r"\end{longtable}}",
    ]
    return "\n".join(lines) + "\n"
