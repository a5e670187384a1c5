"""Scenarios: rows of values for a model's parameters, from a table, a grid or a Sobol sample."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import InputError, InputTypeError
from problems.files import sheets
from problems.parametric.columns import NAME, Column, cell_values, column_of, titles_of
from problems.parametric.values import Parameters
from problems.sources.loading import REQUIRED, Family
from problems.tables import is_frame, is_pandas

KINDS = ("grid", "sobol")
MAX_SCENARIOS = 2**30  # the length of SciPy's Sobol sequence
MAX_GRID = 10_000_000
DEFAULT_COUNT = 100
_INTERVAL = re.compile(r"\s*interval\(([^,()]+),([^,()]+)\)\s*")


@dataclass(frozen=True)
class Scenarios:
    """A table holds its values. A sample holds intervals, and makes any rows that are asked for."""

    columns: list[Column]
    count: int
    values: list[Sequence[Any]] = field(default_factory=list)  # by column
    names: Sequence[str] | None = None
    intervals: list[tuple[float, float]] = field(default_factory=list)
    seed: int = 0
    first: int = 0  # the number of the first row, in the whole of which this is a part

    def __len__(self) -> int:
        return self.count

    def part(self, first: int, stop: int) -> "Scenarios":
        """These rows, as a table."""
        values = [column[first:stop] for column in self.values]
        if self.intervals:
            unit = sobol(len(self.intervals), self.seed, first, stop).T
            values = [
                (a + u * (b - a)).tolist() for (a, b), u in zip(self.intervals, unit, strict=True)
            ]
        names = None if self.names is None else self.names[first:stop]
        return Scenarios(self.columns, stop - first, values, names, first=self.first + first)

    def labels(self) -> list[str]:
        """Their names, or else their numbers from 1."""
        return list(self.names or map(str, range(self.first + 1, self.first + self.count + 1)))

    def row(self, i: int) -> Parameters:
        params: Parameters = {}
        for column, values in zip(self.columns, self.values, strict=True):
            column.set(params, values[i])
        return params


def sobol(n: int, seed: int, first: int, stop: int) -> Array:
    """Rows of a scrambled Sobol sequence in the unit cube."""
    from scipy.stats import qmc  # slow to import

    sequence = qmc.Sobol(n, rng=seed)
    if first:
        sequence.fast_forward(first)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that the count is no power of 2
        return sequence.random(stop - first)


def interval(name: str, value: Any) -> tuple[float, float] | None:
    """The ends of "interval(a,b)"; None for any other value."""
    if not isinstance(value, str) or not (found := _INTERVAL.fullmatch(value)):
        return None
    try:
        low, high = float(found[1]), float(found[2])
    except ValueError:
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError(f"the {value} of {name} needs two finite numbers, the smaller first")
    return low, high


def sample(params: Parameters, family: Family, count: int | None, seed: int) -> Scenarios:
    """Over those of `params` that are intervals."""
    ends = {name: found for name, value in params.items() if (found := interval(name, value))}
    if not ends:
        raise InputError("a Sobol sample needs a parameter with a value such as interval(0,1)")
    count = DEFAULT_COUNT if count is None else count
    if not 1 <= count <= MAX_SCENARIOS:
        raise InputError(f"a sample has from 1 to {MAX_SCENARIOS:,} scenarios, not {count}")
    columns = _columns(list(ends), family, {})
    return Scenarios(columns, count, intervals=list(ends.values()), seed=seed)


def grid(axes: Mapping[str, Sequence[Any]], family: Family) -> Scenarios:
    """Every combination. The first parameter changes most slowly."""
    shape = [len(axis) for axis in axes.values()]
    if not 1 <= (count := math.prod(shape)) <= MAX_GRID:
        raise InputError(f"the grid has {count:,} scenarios; it may have from 1 to {MAX_GRID:,}")
    places = np.indices(shape).reshape(len(shape), count)
    held = [np.fromiter(axis, dtype=object, count=len(axis)) for axis in axes.values()]
    values = [axis[place].tolist() for axis, place in zip(held, places, strict=True)]
    columns = _columns(list(axes), family, {})
    return Scenarios(columns, count, cell_values(columns, values, None))


def chosen(
    family: Family, given: Any, params: Parameters, count: int | None = None, seed: int = 0
) -> tuple[Family, Scenarios, Parameters]:
    """The model, its scenarios, and those of `params` that they leave as they are.

    `given` is "grid", "sobol", a file, a DataFrame, or dictionaries by row or by column.
    """
    family = family.knowing(params, params)
    if isinstance(given, str) and given in KINDS:
        axes = {k: v for k, v in params.items() if several(v, family.parameters.get(k))}
        made = grid(axes, family) if given == "grid" else sample(params, family, count, seed)
        titles = {column.title for column in made.columns}
        return family, made, {k: v for k, v in params.items() if k not in titles}
    header, cells, sheet = _contents(
        given, family.knowing([""], params) if isinstance(given, str | PathLike) else family
    )
    family = family.knowing(
        {t.partition("[")[0] for t in header if not _is_name(t, family)}, params
    )
    where = f" in {given}" if sheet else ""
    try:
        at = [i for i, title in enumerate(header) if _is_name(title, family)]
        names = _names(cells[at[0]]) if at else None
        kept = [i for i in range(len(header)) if i not in at[:1]]
        columns = _columns([header[i] for i in kept], family, params)
        values = cell_values(columns, [cells[i] for i in kept], sheet)
    except InputError as error:
        raise InputError(f"cannot read the scenarios{where}: {error}") from None
    if not (size := len(cells[0]) if cells else 0 if sheet else len(given)):
        raise InputError(f"there are no scenarios{where}")
    return family, Scenarios(columns, size, values, names).part(0, min(size, count or size)), params


def several(given: Any, default: Any) -> bool:
    """Whether this is a list of values. If the parameter is itself a list, a list of lists is."""
    sequences = list | tuple | range | np.ndarray
    if is_pandas(given):
        unknown = default is None or default is REQUIRED
        return given.ndim == 1 and (
            np.isscalar(default) or (unknown and given.index.dtype.kind == "i")
        )
    if not isinstance(given, sequences) or not getattr(given, "ndim", 1):
        return False
    if isinstance(default, sequences) or is_pandas(default):
        return all(isinstance(entry, sequences) or is_pandas(entry) for entry in given)
    return True


def _is_name(title: str, family: Family) -> bool:
    return sheets.folded(title) == NAME and title not in family.parameters


def _contents(given: Any, family: Family) -> tuple[list[str], list[Any], sheets.Sheet | None]:
    if isinstance(given, str | PathLike):
        path = Path(given).expanduser()
        try:
            sheet = sheets.read(path, [NAME, *titles_of(family.parameters)], "scenarios")
        except (InputError, OSError) as error:
            raise InputError(f"cannot read the scenarios in {given}: {error}") from None
        kept = [i for i, title in enumerate(sheet.header) if not sheets.is_untitled(title)]
        return [sheet.header[i] for i in kept], [sheet.columns[i] for i in kept], sheet
    if is_pandas(given):
        frame = given if is_frame(given) else given.to_frame()
        if any(name in family.parameters and name not in frame for name in frame.index.names):
            frame = frame.reset_index()
        elif frame.index.dtype.kind not in "iu" or frame.index.name is not None:
            frame = (
                frame
                if NAME in map(sheets.folded, map(str, frame))
                else frame.assign(scenario=frame.index.to_flat_index())
            )
        cells = [
            column.astype(object).where(column.notna(), None).tolist()
            for _, column in frame.items()
        ]
        return list(map(str, frame)), cells, None
    if isinstance(given, Mapping):
        if (
            any(isinstance(v, str | Real) for v in given.values())
            or len(set(map(len, given.values()))) > 1
        ):
            raise InputError("a dictionary of scenarios must hold columns of one length")
        return list(map(str, given)), [list(column) for column in given.values()], None
    if hasattr(given, "to_dicts") or hasattr(given, "to_pylist"):  # Polars, or Arrow
        given = given.to_dicts() if hasattr(given, "to_dicts") else given.to_pylist()
    if not isinstance(given, Sequence) or not all(isinstance(row, Mapping) for row in given):
        raise InputTypeError("scenarios must be a DataFrame, a list of dictionaries, or a file")
    header = list({name: None for row in given for name in row})
    return list(map(str, header)), [[row.get(name) for row in given] for name in header], None


def _columns(header: list[str], family: Family, fixed: Parameters) -> list[Column]:
    columns = [column_of(title, family, fixed) for title in header]
    for title, count in Counter(column.title for column in columns).items():
        if count > 1:
            raise InputError(f"two columns are named {title!r}")
    entered = {column.parameter for column in columns if column.label is not None}
    for column in columns:
        if column.label is None and column.parameter in {*fixed, *entered}:
            raise InputError(f"{column.parameter} is a column, and is set elsewhere too")
    return columns


def _names(cells: Iterable[Any]) -> list[str]:
    names = [sheets.text(cell) or str(number) for number, cell in enumerate(cells, 1)]
    if len(set(names)) < len(names):
        raise InputError(f"two scenarios are named {Counter(names).most_common(1)[0][0]!r}")
    return names
