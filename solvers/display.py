"""Results as people see them: at a prompt, in a notebook, and as pandas tables.

pandas is imported only when such a table is asked for.
"""

from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np

from problems.errors import nearest

ROWS, COLUMNS = 12, 12  # the most that a prompt or a notebook shows
CELL = 60  # characters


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
    if len(results) > ROWS or len(columns) > COLUMNS:
        line += "; to_frame() has the rest"
    return f"<p>{escape(line)}</p>{_html(rows)}"


def frame_of_result(result: Any, block: str | None) -> Any:
    pandas, problem = _pandas(), result.problem
    values = {"lower": problem.lower, "level": result.x, "upper": problem.upper, "F": result.f}
    if block is None:
        own = problem.labels.own
        return pandas.DataFrame(values, pandas.Index(own or problem.names, tupleize_cols=False))
    places = np.ravel(problem.select(np.arange(problem.n), block))
    labels = problem.indices.get(block) or [problem.names[i] for i in places]
    if block in problem.blocks and problem.blocks[block].axes:
        labels = problem.blocks[block].indices()
    if not len(places) and block not in problem.layout:
        raise KeyError(f"no block {block!r}; {nearest(block, problem.layout)}")
    return pandas.DataFrame({k: v[places] for k, v in values.items()}, pandas.Index(labels))


def frame_of_results(results: Any) -> Any:
    return _pandas().DataFrame(flattened(results.columns()))


def table(rows: dict[Any, list[Any]], header: list[str]) -> Any:
    """Return a pandas table whose index is the keys of `rows`."""
    return _pandas().DataFrame(list(rows.values()), list(rows), header)


def flattened(groups: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """Merge groups of columns. A name that is taken gets its group's key as a prefix."""
    columns: dict[str, Any] = {}
    for prefix, group in groups.items():
        for name, values in group.items():
            columns[prefix + name if name in columns else name] = values
    return columns


def _pandas() -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("to_frame needs pandas; install it with pip install pandas") from None
    return pandas


def _headline(result: Any) -> str:
    line = f"{result.problem.name}: {result.status}, residual {result.residual:.2g}, "
    line += f"{result.k_total} iterations"
    return line if result.solved else f"{line}; {result.message}"


def _tables(result: Any) -> list[list[list[str]]]:
    """Return the cells of the table of variables, and of the table of outputs if there is one."""
    problem = result.problem
    columns = problem.names, problem.lower, result.x, problem.upper, result.f
    tables = [_table(["name", "lower", "level", "upper", "F"], columns, len(result.x))]
    if outputs := result.outputs.scalars():
        tables.append(_table(["output", "value"], [[*outputs], [*outputs.values()]], len(outputs)))
    return tables


def _table(header: list[str], columns: Sequence[Any], count: int) -> list[list[str]]:
    rows = [[_shown(column[i]) for column in columns] for i in range(min(count, ROWS))]
    if count > ROWS:
        rows.append([f"and {count - ROWS:,} more", *[""] * (len(header) - 1)])
    return [header, *rows]


def _shown(value: Any) -> str:
    return f"{value + 0.0:.6g}" if isinstance(value, float | np.floating) else str(value)[:CELL]


def _html(rows: list[list[str]]) -> str:
    lines = (
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for row, tag in zip(rows, ["th"] + ["td"] * len(rows), strict=False)
    )
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"
