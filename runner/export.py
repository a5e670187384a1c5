"""Rows of values as a terminal table, CSV or JSON."""

import csv
import json
import math
from collections.abc import Iterable, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any, TextIO

from runner.terminal import table

FORMATS = ("table", "csv", "json")
SHOWN = 40  # rows of a table on a terminal
Rows = Iterable[Sequence[Any]]


def write(kind: str, header: Sequence[str], rows: Rows, file: TextIO) -> None:
    if kind == "csv":
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, row) for row in rows)
    elif kind == "json":
        file.write("[")
        for i, row in enumerate(rows):
            record = dict(zip(header, map(_jsonable, row), strict=True))
            file.write(("," if i else "") + "\n" + json.dumps(record, ensure_ascii=False))
        file.write("\n]\n")
    else:
        rows = list(rows)
        text = {i for row in rows for i, value in enumerate(row) if isinstance(value, str | list)}
        file.write(table(header, [[shown(value) for value in row] for row in rows], text) + "\n")


def write_short(
    header: Sequence[str], rows: Sequence[Sequence[Any]], file: TextIO, full: bool
) -> None:
    """A table for a terminal, without its middle if it is long."""
    hidden = 0 if full or len(rows) <= SHOWN + 10 else len(rows) - SHOWN
    if hidden:
        rows = [*rows[: SHOWN // 2], ["...", *[None] * (len(header) - 1)], *rows[-SHOWN // 2 :]]
    write("table", header, rows, file)
    if hidden:
        print(f"{hidden:,} rows are left out; --full gives all", file=file)


def save(path: Path, header: Sequence[str], rows: Rows) -> None:
    """As CSV or JSON, by the file's ending."""
    with path.open("w", encoding="utf-8", newline="") as file:
        write(path.suffix.lower()[1:], header, rows, file)


def shown(value: Any) -> str:
    """A value for people to read."""
    if isinstance(value, list | tuple):
        entries = [shown(entry) for entry in value[:8]] + ["..."] * (len(value) > 8)
        return f"[{', '.join(entries)}]"
    return "" if value is None else f"{value + 0.0:.7g}" if isinstance(value, float) else str(value)


def _inert(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets an apostrophe, which keeps it text."""
    if isinstance(value, list | tuple | dict):
        return json.dumps(_jsonable(value), ensure_ascii=False)
    if isinstance(value, str):
        risky = value.startswith(("\t", "\r")) or value.lstrip().startswith(("=", "+", "-", "@"))
        return "'" * risky + value.replace("\r\n", "\n").replace("\r", "\n")
    return value


def _jsonable(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null."""
    if isinstance(value, float | Decimal):
        whole = isinstance(value, Decimal) and value == int(value)  # as DuckDB's sums are
        return int(value) if whole else float(value) if math.isfinite(value) else None
    if isinstance(value, list | tuple):
        return [_jsonable(entry) for entry in value]
    if isinstance(value, dict):
        return {str(key): _jsonable(entry) for key, entry in value.items()}
    return value if value is None or isinstance(value, int | str) else str(value)
