"""Scenarios: sets of values for a model's parameters, from a table, a grid or a Sobol sample.

However they are given, they become one `Scenarios`: a table with a column for each parameter, or
entry of a parameter, that varies.
"""

import math
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np

from problems.distributions import (
    Distribution,
    distribution,
    is_distribution,
    is_interval,
    refuse_misspelt,
)
from problems.errors import InputError, InputTypeError
from problems.files import numerals, sheets
from problems.labels.tables import is_pandas
from problems.parameters import ParameterEntry, Parameters, find_entry, parameter_of
from problems.parametric_model import REQUIRED, ParametricModel
from problems.sampling import sobol
from problems.scenario_table import read_table

KINDS = ("grid", "sobol")
MAX_SCENARIOS = 2**30  # the length of SciPy's Sobol sequence
MAX_GRID = 10_000_000
DEFAULT_COUNT = 100
TRUE_WORDS = ("true", "yes", "on", "1")
FALSE_WORDS = ("false", "no", "off", "0")


@dataclass(frozen=True)
class Scenarios:
    """A table holds its values. A sample holds distributions, and draws the part asked for."""

    columns: list[ParameterEntry]
    count: int
    values: list[Sequence[Any]] = field(default_factory=list)  # by column
    names: Sequence[str] | None = None
    distributions: Sequence[Distribution] = ()
    seed: int = 0
    first: int = 0  # the number of the first scenario, in the whole of which this is a part

    def __len__(self) -> int:
        return self.count

    def part(self, first: int, stop: int) -> "Scenarios":
        """Return the scenarios first to stop - 1, as a table."""
        values = [column[first:stop] for column in self.values]
        if self.distributions:
            unit = sobol(len(self.distributions), self.seed, first, stop).T
            values = [own.quantiles(u) for own, u in zip(self.distributions, unit, strict=True)]
        names = None if self.names is None else self.names[first:stop]
        return Scenarios(self.columns, stop - first, values, names, first=self.first + first)

    def based_on(self, values: Parameters) -> "Scenarios":
        """Return these scenarios, with the entries that they do not set taken from `values`."""
        return replace(self, columns=[replace(c, whole=values[c.parameter]) for c in self.columns])

    def labels(self) -> list[str]:
        """Return the scenarios' names, or else their numbers from 1."""
        return list(self.names or map(str, range(self.first + 1, self.first + self.count + 1)))

    def row(self, i: int) -> Parameters:
        """Return the parameters that scenario i sets."""
        params: Parameters = {}
        for column, values in zip(self.columns, self.values, strict=True):
            column.set(params, values[i])
        return params


def make_scenarios(
    model: ParametricModel,
    given: Any,
    params: Parameters,
    count: int | None = None,
    seed: int = 0,
    *,
    in_sweep: bool = False,
) -> tuple[ParametricModel, Scenarios, Parameters]:
    """Return the model, its scenarios, and those of `params` that are the same in all of them.

    `given` is "grid", "sobol", a file, a DataFrame, or dictionaries by scenario or by column.
    A sweep repeats the scenarios for each value of a list in `params`, which `solve_many` does not.
    """
    model = model.with_pyomo_params(params, params)
    if not in_sweep and not (isinstance(given, str) and given == "grid"):
        _warn_of_lists(params, model)
    if not isinstance(given, str) or given not in KINDS:
        return *_table(model, given, params, count), params
    if given == "grid":
        varied = {
            name: value
            for name, value in params.items()
            if lists_values(value, default_of(name, model, params))
        }
    else:
        varied = sampled(params, model)
    fixed = {name: value for name, value in params.items() if name not in varied}
    columns = _columns(list(varied), model, fixed)
    scenarios = _grid(columns, varied) if given == "grid" else _sample(columns, varied, count, seed)
    return model, scenarios, fixed


def _warn_of_lists(params: Parameters, model: ParametricModel) -> None:
    """Warn of a list in place of a number, which NumPy might well broadcast."""
    for name, value in params.items():
        if isinstance(value, list | range) and isinstance(model.parameters.get(name), Real):
            warnings.warn(
                f"every scenario gets the whole list as {name}; to try each value, make {name} a "
                f'column of a table, or use scenarios="grid"',
                stacklevel=5,
            )


def named_entry(title: str, model: ParametricModel, params: Parameters) -> ParameterEntry:
    """Return what a name in `params` refers to. Its labels are those of the whole value given."""
    name = parameter_of(title)
    if title in model.parameters or name not in model.parameters:
        return find_entry(title, model.parameters, model.name)
    whole = {name: params[name]} if name in params else {}
    if whole and lists_values(whole[name], model.parameters[name]):
        first = next(iter(whole[name]), None)
        if ParameterEntry(name, first).has_entries:
            whole = {name: first}
    return find_entry(title, model.all_values(model.resolved(whole)), model.name)


def default_of(title: str, model: ParametricModel, params: Parameters) -> Any:
    return named_entry(title, model, params).default


def sampled(params: Parameters, model: ParametricModel, asked: bool = True) -> Parameters:
    """Return those of `params` that are distributions to sample from.

    A model may itself take text or a distribution. So only a parameter whose default is a number
    is sampled, or one with no telling default if a sample was `asked` for.
    """
    found = {}
    for name, value in params.items():
        if parameter_of(name) not in model.parameters:
            continue
        default = default_of(name, model, params)
        is_number = isinstance(default, Real)
        if is_number:
            refuse_misspelt(name, value)
        if is_interval(value) or (
            (is_number or (asked and _is_unknown(default))) and is_distribution(value)
        ):
            found[name] = value
        elif ParameterEntry(name, default).has_entries and is_distribution(value):
            raise InputError(f"{name} has several entries; give {name}[label] the distribution")
    return found


def lists_values(given: Any, default: Any) -> bool:
    """Whether `given` lists values to try. For a parameter that is a list, a list of lists does."""
    sequences = list | tuple | range | np.ndarray
    if is_pandas(given):
        numbered = given.index.dtype.kind == "i"
        return given.ndim == 1 and (np.isscalar(default) or (_is_unknown(default) and numbered))
    if not isinstance(given, sequences) or not getattr(given, "ndim", 1):
        return False
    if isinstance(default, sequences) or is_pandas(default):
        return all(isinstance(entry, sequences) or is_pandas(entry) for entry in given)
    return True


def _sample(
    columns: list[ParameterEntry], given: Parameters, count: int | None, seed: int
) -> Scenarios:
    """Return a Sobol sample from the distribution that is given for each column."""
    if not given:
        raise InputError(
            "a Sobol sample needs a parameter with a value such as interval(0,1) or norm(0,1)"
        )
    count = DEFAULT_COUNT if count is None else count
    if not 1 <= count <= MAX_SCENARIOS:
        raise InputError(f"a sample has from 1 to {MAX_SCENARIOS:,} scenarios, not {count}")
    distributions = [distribution(name, value) for name, value in given.items()]
    return Scenarios(columns, count, distributions=distributions, seed=seed)


def _grid(columns: list[ParameterEntry], axes: Parameters) -> Scenarios:
    """Return every combination of the values of `axes`. The first changes most slowly."""
    shape = [len(axis) for axis in axes.values()]
    count = math.prod(shape)
    if not 1 <= count <= MAX_GRID:
        raise InputError(f"the grid has {count:,} scenarios; it may have from 1 to {MAX_GRID:,}")
    places = np.indices(shape).reshape(len(shape), count)
    held = [np.fromiter(axis, dtype=object, count=len(axis)) for axis in axes.values()]
    values = [axis[place].tolist() for axis, place in zip(held, places, strict=True)]
    return Scenarios(columns, count, _cell_values(columns, values, None))


def _table(
    model: ParametricModel, given: Any, params: Parameters, count: int | None
) -> tuple[ParametricModel, Scenarios]:
    """Return the model and the first `count` scenarios of a file, or of a table in memory."""
    where = ""
    if isinstance(given, str | PathLike):  # its header is found by the names of all parameters
        where, model = f" in {given}", model.with_pyomo_params([""], params)
    try:
        table = read_table(given, model.parameters)
        model = model.with_pyomo_params(table.header, params)
        columns = _columns(table.header, model, params)
        values = _cell_values(columns, table.columns, table.sheet)
    except InputTypeError:
        raise
    except (InputError, OSError) as error:
        raise InputError(f"cannot read the scenarios{where}: {error}") from None
    if not table.size:
        raise InputError(f"there are no scenarios{where}")
    scenarios = Scenarios(columns, table.size, values, table.names)
    return model, scenarios.part(0, min(table.size, count or table.size))


def _columns(header: list[str], model: ParametricModel, fixed: Parameters) -> list[ParameterEntry]:
    """Return what each title refers to. Nothing may be set twice."""
    entries = {
        name: named_entry(name, model, fixed) for name in fixed if parameter_of(name) != name
    }
    # In a sweep, `fixed` may list several values. Each case then puts in its own, by `based_on`.
    single = {
        name: value
        for name, value in fixed.items()
        if not lists_values(value, entries[name].default if name in entries else None)
        and parameter_of(name) in model.parameters
    }
    wholes = {
        name: named_entry(title, model, fixed).whole
        for title in [*header, *entries]
        if (name := parameter_of(title)) != title and name in fixed
    }
    values = model.all_values(model.resolved(wholes | single))
    columns = [find_entry(title, values, model.name) for title in header]
    for title, count in Counter(column.title for column in columns).items():
        if count > 1:
            raise InputError(f"two columns are named {title!r}")
    set_by_entry = {column.parameter for column in columns if column.label is not None}
    elsewhere = {*fixed, *set_by_entry}
    for entry in entries.values():
        elsewhere |= {entry.title, entry.parameter}
    for column in columns:
        if column.title in elsewhere:
            raise InputError(f"{column.title} is a column, and is set elsewhere too")
    return columns


def _cell_values(
    columns: list[ParameterEntry], cells: list[Any], sheet: sheets.Sheet | None
) -> list[Sequence[Any]]:
    """Return each column's cells in the type of its default, which also fills the empty ones."""
    if sheet:
        numeric = [i for i, column in enumerate(columns) if _is_numeric(column.default, cells[i])]
        read = numerals.numbers(
            [cells[i] for i in numeric], sheet.lines, gaps=True, separator=sheet.separator
        )
        for i, numbers in zip(numeric, read, strict=True):
            cells[i] = numbers
    return [_typed_column(column, own, sheet) for column, own in zip(columns, cells, strict=True)]


def _typed_column(
    column: ParameterEntry, cells: Sequence[Any], sheet: sheets.Sheet | None
) -> list[Any]:
    default = column.default
    # A file cannot tell 3 from 3.0, so a column of whole numbers is taken to count something.
    counts = type(default) is int or (sheet is not None and _is_unknown(default))
    counts = counts and all(not isinstance(cell, float) or cell.is_integer() for cell in cells)
    values = []
    for i, cell in enumerate(cells):
        is_empty = cell is None or (sheet is not None and isinstance(cell, str) and not cell)
        try:
            values.append(_typed_cell(None if is_empty else cell, default, counts))
        except InputError as error:
            place = f"line {sheet.lines[i]}" if sheet else f"row {i + 1}"
            raise InputError(f"{place}: {column.title} {error}") from None
    return values


def _typed_cell(cell: Any, default: Any, counts: bool) -> Any:
    """Return the cell in the type of `default`. An error's text follows the column's title."""
    if isinstance(cell, np.generic):
        cell = cell.item()
    if cell is None:
        if default is REQUIRED:
            raise InputError("has no value, and no default")
        return default
    if isinstance(default, bool):
        word = sheets.text(cell).lower()
        if word not in TRUE_WORDS + FALSE_WORDS:
            raise InputError(f"must be true or false, not {word!r}")
        return word in TRUE_WORDS
    if isinstance(default, str) and isinstance(cell, int | float):
        if not float(cell).is_integer():
            raise InputError(f"is text, but {cell} is a number")
        return sheets.text(cell)
    if isinstance(default, int | float) and isinstance(cell, str):
        raise InputError(f"must be a number, not {cell!r}")
    if isinstance(default, float) and type(cell) is int:
        return float(cell)
    if isinstance(cell, float) and counts:
        return int(cell)
    if isinstance(default, np.ndarray) and isinstance(cell, list):
        return np.array(cell)
    return cell


def _is_unknown(default: Any) -> bool:
    """Whether the default says nothing of the parameter's type."""
    return default is None or default is REQUIRED


def _is_numeric(default: Any, cells: Sequence[Any]) -> bool:
    if _is_unknown(default):
        return all(
            numerals.is_number(cell) if isinstance(cell, str) else type(cell) in (int, float)
            for cell in cells
            if cell
        )
    return isinstance(default, int | float | np.number) and not isinstance(default, bool)
