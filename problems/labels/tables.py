"""Reading a table (a dictionary, a Series or a DataFrame) by its labels.

pandas is optional and slow to load, so it is never imported here: whoever has a DataFrame has
imported it already.
"""

import sys
from collections.abc import Mapping, Sequence
from itertools import permutations, product
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import LabelError
from problems.labels.names import Axis, label_parts, positions


def is_pandas(value: Any) -> bool:
    """Whether this is a Series or a DataFrame. pandas may be absent, or still loading."""
    pandas = sys.modules.get("pandas")
    return isinstance(value, (getattr(pandas, "Series", ()), getattr(pandas, "DataFrame", ())))


def is_labelled(value: Any) -> bool:
    return isinstance(value, Mapping) or is_pandas(value)


def is_frame(value: Any) -> bool:
    return is_pandas(value) and value.ndim == 2


def contents(table: Any) -> tuple[list[Axis], Array]:
    """Return the labels along each of a table's one or two dimensions, and its values."""
    if isinstance(table, Mapping):
        return [list(table)], np.fromiter(table.values(), dtype=object, count=len(table))
    return [axis.tolist() for axis in table.axes], table.to_numpy()


def as_series(labels: list[Axis], values: Array) -> tuple[Axis, Array]:
    """Return a table's labels and values in one dimension.

    A frame with one row or one column gives that. Any other gives its entries, each labelled by the
    pair of its row and its column.
    """
    if len(labels) == 1 or 1 in values.shape:
        return max(labels, key=len), values.ravel()
    return list(product(*labels)), values.ravel()


def axis_titles(table: Any) -> tuple[Any, ...]:
    """Return pandas' name for each part of the labels that `as_series` gives, or None."""
    if not is_pandas(table):
        return ()
    axes = [max(table.axes, key=len)] if 1 in table.shape else table.axes
    titles: list[Any] = []
    for axis in axes:
        is_unnamed_tuple = axis.nlevels == 1 and len(axis) and isinstance(axis[0], tuple)
        titles += [None] * len(axis[0]) if is_unnamed_tuple else axis.names
    return tuple(titles)


def arranged(table: Any, axes: Sequence[Axis], where: str, allow_extra: bool = False) -> Array:
    """Return a table's values in the order of `axes`, with length 1 along an axis that it lacks.

    The table's dimensions (or the levels of a MultiIndex, or the parts of tuple keys) are taken as
    the axes in order, if their labels fit that way. Otherwise they must fit in exactly one other
    order, so a transposed frame is read rightly and an ambiguous one is refused.
    """
    labels, values = contents(_flattened(table) if len(axes) > 1 else table)
    if len(axes) == 1:
        keys, values = as_series(labels, values)
        return values[positions(keys, axes[0], where, allow_extra)]
    if len(labels) < len(axes):
        labels, values = _levels(labels, values, where)
    fits, failures = [], []
    for order in permutations(range(len(axes)), len(labels)):
        try:
            fits.append(_placed(labels, values, axes, order, where, allow_extra))
        except LabelError as error:
            shared = sum(len(set(own) & set(axes[k])) for own, k in zip(labels, order, strict=True))
            failures.append((shared, error))
        if fits and not failures and len(labels) == len(axes):
            break  # they fit in their own order, which wins
    if len(fits) > 1:
        raise LabelError(f"the labels of {where}, such as {labels[0][0]!r}, fit several axes")
    if not fits and 1 in values.shape and values.ndim > 1:  # such as the title of a single column
        return arranged(
            dict(zip(*as_series(labels, values), strict=True)), axes, where, allow_extra
        )
    if not fits:
        too_many = LabelError(f"{where} has labels, but for more than {len(axes)} axes")
        raise max(failures, key=lambda failure: failure[0], default=(0, too_many))[1]
    for entry in fits[0].flat if fits[0].dtype == object else ():
        if isinstance(entry, _MissingEntry):
            raise LabelError(f"{where} has no entry for {entry.key!r}")
    return fits[0]


class _MissingEntry:
    """A combination of labels that a table lacks."""

    def __init__(self, key: tuple[Any, ...]) -> None:
        self.key = key


def _flattened(table: Any) -> Any:
    """Return a dictionary of dictionaries (or of Series) as one dictionary with tuple keys."""
    if not isinstance(table, Mapping) or not all(map(is_labelled, table.values())):
        return table
    return {
        (outer, *label_parts(inner)): value
        for outer, row in table.items()
        for inner, value in zip(*as_series(*contents(_flattened(row))), strict=True)
    }


def _levels(labels: list[Axis], values: Array, where: str) -> tuple[list[Axis], Array]:
    """Return the same table with one dimension for each part of its tuple labels."""
    entries: dict[tuple[Any, ...], Any] = {}
    for own, value in zip(product(*labels), values.flat, strict=True):
        key = sum(map(label_parts, own), ())
        if key in entries:
            raise LabelError(f"{where} has the label {key if key[1:] else key[0]!r} twice")
        entries[key] = value
    if len(set(map(len, entries))) != 1:
        raise LabelError(f"{where} must have labels with the same number of parts")
    levels: list[Axis] = [list(dict.fromkeys(level)) for level in zip(*entries, strict=True)]
    grid = (entries[key] if key in entries else _MissingEntry(key) for key in product(*levels))
    return levels, np.fromiter(grid, dtype=object).reshape([len(level) for level in levels])


def _placed(
    labels: list[Axis],
    values: Array,
    axes: Sequence[Axis],
    order: tuple[int, ...],
    where: str,
    allow_extra: bool,
) -> Array:
    """Return the values on `axes`, taking dimension d of the table to be the axis order[d]."""
    picks = [
        positions(own, axes[k], where, allow_extra) for own, k in zip(labels, order, strict=True)
    ]
    shape = [len(axis) if k in order else 1 for k, axis in enumerate(axes)]
    return values[np.ix_(*picks)].transpose(np.argsort(order)).reshape(shape)
