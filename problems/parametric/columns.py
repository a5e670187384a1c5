"""A column of scenarios: a parameter, or one entry of an indexed one, and what its cells mean."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from problems.errors import InputError
from problems.files import numerals
from problems.files.sheets import Sheet, folded, text
from problems.outputs import indexed
from problems.parametric.values import Parameters
from problems.sources.loading import REQUIRED, Family
from problems.tables import is_frame, is_pandas
from problems.validation import nearest

NAME = "scenario"  # the column that names the rows
TRUTH = dict.fromkeys(["true", "yes", "on", "1"], True) | dict.fromkeys(
    ["false", "no", "off", "0"], False
)
MOST_TITLES = 100_000  # entries of one parameter by which a header is recognised


@dataclass(frozen=True)
class Column:
    parameter: str
    whole: Any  # the parameter's value where no column sets it
    label: Any = None  # of the entry

    @property
    def title(self) -> str:
        return self.parameter if self.label is None else indexed(self.parameter, self.label)

    @property
    def default(self) -> Any:
        if self.label is None:
            return self.whole
        value = (self.whole.at if is_pandas(self.whole) else self.whole)[self.label]
        return value.item() if isinstance(value, np.generic) else value

    def set(self, params: Parameters, value: Any) -> None:
        if self.label is None:
            params[self.parameter] = value
            return
        if self.parameter not in params:
            params[self.parameter] = _changeable(self.whole)
        held = params[self.parameter]
        (held.at if is_pandas(held) else held)[self.label] = value


def titles_of(parameters: Parameters) -> Iterator[str]:
    for name, value in parameters.items():
        yield name
        for _, label in zip(range(MOST_TITLES), _labels(value), strict=False):
            yield indexed(name, label)


def entries_of(column: Column) -> list[Column]:
    """Those of an indexed parameter; none for a number, or for an entry."""
    labels = _labels(column.whole) if column.label is None else ()
    return [Column(column.parameter, column.whole, label) for label in labels]


def column_of(title: str, family: Family, fixed: Parameters) -> Column:
    """An exact name wins, and then one in another letter case."""
    known = family.parameters | fixed
    if title in known:
        return Column(title, known[title])
    stem, bracket, _ = title.partition("[")
    name = _matched(title if not bracket else stem, list(known), f"{family.name} has no parameter")
    if not bracket:
        return Column(name, known[name])
    labels = {indexed(name, label): label for label in _labels(known[name])}
    entry = _matched(
        name + title[len(stem) :].replace("'", ""), list(labels), f"{name} has no entry"
    )
    return Column(name, known[name], labels[entry])


def cell_values(
    columns: list[Column], cells: list[Any], sheet: Sheet | None
) -> list[Sequence[Any]]:
    """By the type of each column's default, which also fills its empty cells."""
    lines = sheet.lines if sheet else range(1, len(cells[0]) + 1 if cells else 0)
    if sheet:
        numeric = [i for i, column in enumerate(columns) if _is_numeric(column.default, cells[i])]
        for i, read in zip(
            numeric, numerals.numbers([cells[i] for i in numeric], lines, True), strict=True
        ):
            cells[i] = read
    return [
        _typed(column, column_cells, lines, "line" if sheet else "row")
        for column, column_cells in zip(columns, cells, strict=True)
    ]


def _typed(column: Column, cells: Sequence[Any], lines: Sequence[int], unit: str) -> list[Any]:
    default, values = column.default, []
    counts = type(default) is int or (default is None or default is REQUIRED)
    counts &= all(not isinstance(cell, float) or cell.is_integer() for cell in cells)
    for line, cell in zip(lines, cells, strict=True):
        cell = cell.item() if isinstance(cell, np.generic) else cell
        if cell is None or (unit == "line" and isinstance(cell, str) and not cell):
            if (cell := default) is REQUIRED:
                raise InputError(f"{unit} {line}: {column.title} has no value, and no default")
        elif isinstance(default, bool):
            if (cell := TRUTH.get(word := text(cell).lower())) is None:
                raise InputError(
                    f"{unit} {line}: {column.title} must be true or false, not {word!r}"
                )
        elif isinstance(default, str) and isinstance(cell, int | float):
            if not float(cell).is_integer():
                raise InputError(f"{unit} {line}: {column.title} is text, but {cell} is a number")
            cell = text(cell)
        elif isinstance(default, int | float) and isinstance(cell, str):
            raise InputError(f"{unit} {line}: {column.title} must be a number, not {cell!r}")
        elif isinstance(default, float) and type(cell) is int:
            cell = float(cell)
        elif isinstance(cell, float) and counts and (unit == "line" or type(default) is int):
            cell = int(cell)
        elif isinstance(default, np.ndarray) and isinstance(cell, list):
            cell = np.array(cell)
        values.append(cell)
    return values


def _is_numeric(default: Any, cells: Sequence[Any]) -> bool:
    if default is None or default is REQUIRED:
        return all(
            numerals.is_number(c) if isinstance(c, str) else type(c) in (int, float)
            for c in cells
            if c
        )
    return isinstance(default, int | float | np.number) and not isinstance(default, bool)


def _matched(title: str, names: list[str], refusal: str) -> str:
    alike = [title] if title in names else [n for n in names if folded(n) == folded(title)]
    if len(alike) > 1:
        raise InputError(f"the column {title!r} could be {alike[0]!r} or {alike[1]!r}")
    if not alike:
        raise InputError(f"{refusal} {title!r}; {nearest(title, names[:10_000])}")
    return alike[0]


def _labels(value: Any) -> Iterator[Any]:
    if is_frame(value):
        return product(*value.axes)
    if isinstance(value, Mapping) or is_pandas(value):
        return iter(value.keys())
    if isinstance(value, np.ndarray) and value.ndim:
        return np.ndindex(value.shape)
    return iter(range(len(value)) if isinstance(value, list | tuple) else ())


def _changeable(value: Any) -> Any:
    """A copy that can hold a fraction in any place."""
    if isinstance(value, np.ndarray) or is_pandas(value):
        return value.astype(float) if np.asarray(value).dtype.kind in "iu" else value.copy()
    return list(value) if isinstance(value, tuple) else copy.copy(value)
