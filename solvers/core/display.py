"""Results as a prompt or a notebook shows them: a line, and a short table."""

from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np

from solvers.core.frames import flattened

ROWS, COLUMNS = 12, 12


def text(result: Any) -> str:
    lines = [_headline(result)]
    for rows in _tables(result):
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for name, *numbers in rows:
            lines.append("  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:])]))
    return "\n".join(lines)


def html(result: Any) -> str:
    return f"<p>{escape(_headline(result))}</p>" + "".join(map(_html, _tables(result)))


def html_of_many(results: Any) -> str:
    columns = list(flattened(results.columns(slice(ROWS))).items())
    rows = [[name for name, _ in columns[:COLUMNS]]]
    rows += [list(map(_shown, row)) for row in zip(*(v for _, v in columns[:COLUMNS]), strict=True)]
    line = f"{results.problem.name}: {results.solved.sum():,} of {len(results):,} runs solved"
    line += "; to_frame() has the rest" * (len(results) > ROWS or len(columns) > COLUMNS)
    return f"<p>{escape(line)}</p>{_html(rows)}"


def _headline(result: Any) -> str:
    line = f"{result.problem.name}: {result.status}, residual {result.residual:.2g}, "
    return line + f"{result.k_total} iterations" + f"; {result.message}" * (not result.solved)


def _tables(result: Any) -> list[list[list[str]]]:
    problem = result.problem
    columns = problem.names, problem.lower, result.x, problem.upper, result.f
    tables = [_table(["name", "lower", "level", "upper", "F"], columns, len(result.x))]
    if outputs := result.outputs.scalars():
        tables.append(_table(["output", "value"], [[*outputs], [*outputs.values()]], len(outputs)))
    return tables


def _table(header: list[str], columns: Sequence[Any], count: int) -> list[list[str]]:
    rows = [[_shown(column[i]) for column in columns] for i in range(min(count, ROWS))]
    more = [[f"and {count - ROWS:,} more", *[""] * (len(header) - 1)]] * (count > ROWS)
    return [header, *rows, *more]


def _shown(value: Any) -> str:
    return f"{value + 0.0:.6g}" if isinstance(value, float | np.floating) else str(value)[:60]


def _html(rows: list[list[str]]) -> str:
    lines = (
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for row, tag in zip(rows, ["th"] + ["td"] * len(rows), strict=False)
    )
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"
