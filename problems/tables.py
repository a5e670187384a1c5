"""Reading a dictionary, Series or DataFrame by its labels. pandas is never imported here."""

import sys
from collections.abc import Mapping, Sequence
from itertools import permutations, product
from numbers import Integral
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import InputError

Axis = Sequence[Any]  # labels


class LabelError(InputError):
    """Labels are missing, unknown, repeated or ambiguous."""


def is_pandas(value: Any) -> bool:
    """Whether this is a Series or a DataFrame. pandas may be absent, or still loading."""
    pandas = sys.modules.get("pandas")
    return isinstance(value, (getattr(pandas, "Series", ()), getattr(pandas, "DataFrame", ())))


def is_labelled(value: Any) -> bool:
    return isinstance(value, Mapping) or is_pandas(value)


def is_frame(value: Any) -> bool:
    return is_pandas(value) and value.ndim == 2


def is_default(labels: Axis) -> bool:
    """Whether these are 0, 1, 2, ..., which pandas gives to what has no labels."""
    return all(isinstance(label, Integral) and label == i for i, label in enumerate(labels))


def contents(table: Any) -> tuple[list[Axis], Array]:
    """The labels along each of a table's one or two dimensions, and its values."""
    if isinstance(table, Mapping):
        return [list(table)], np.fromiter(table.values(), dtype=object, count=len(table))
    return [axis.tolist() for axis in table.axes], table.to_numpy()


def as_series(labels: list[Axis], values: Array) -> tuple[Axis, Array]:
    """A table in one dimension: its only row or column, or else its entries under pairs."""
    if len(labels) == 1 or 1 in values.shape:
        return max(labels, key=len), values.ravel()
    return list(product(*labels)), values.ravel()


def positions(labels: Axis, wanted: Axis, where: str, spare: bool = False) -> Array:
    """Where each wanted label is among `labels`. With `spare`, these may hold others too.

    A label also answers to its text, as 2030 does to the name "2030". Default labels are read by
    position, unless a wanted label is one of them.
    """
    if list(labels) == list(wanted):
        return np.arange(len(wanted))
    places: dict[Any, int] = {}
    for i, label in enumerate(labels):
        if places.setdefault(label, i) != i:
            raise LabelError(f"{where} has the label {label!r} twice")
    places = {str(label): i for label, i in places.items()} | places
    found = [places.get(label, places.get(str(label), -1)) for label in wanted]
    if len(labels) == len(wanted) and max(found) < 0 and is_default(labels):
        return np.arange(len(wanted))
    others = [labels[i] for i in sorted(set(range(len(labels))).difference(found))]
    if -1 in found:
        hint = f", but has one for {others[0]!r}" if others else ""
        raise LabelError(f"{where} has no entry for {wanted[found.index(-1)]!r}{hint}")
    if others and not spare:
        raise LabelError(f"{where} has the unknown label {others[0]!r}")
    if len(set(found)) < len(found):
        twice = labels[int(np.bincount(found).argmax())]
        raise LabelError(f"{where} has one entry {twice!r}, for several variables of that label")
    return np.array(found, dtype=int)


def arranged(table: Any, axes: Sequence[Axis], where: str, spare: bool = False) -> Array:
    """A table's values on these axes, with length 1 along those that it does not have.

    Its dimensions, or the levels of their labels, are the axes in order if their labels allow it,
    and otherwise in the one way that they do allow.
    """
    labels, values = contents(_flattened(table) if len(axes) > 1 else table)
    if len(axes) == 1:
        keys, values = as_series(labels, values)
        return values[positions(keys, axes[0], where, spare)]
    if len(labels) < len(axes):
        labels, values = _levels(labels, values, where)
    fits, failures = [], []
    for order in permutations(range(len(axes)), len(labels)):
        try:
            fits.append(_placed(labels, values, axes, order, where, spare))
        except LabelError as error:
            shared = sum(len(set(own) & set(axes[k])) for own, k in zip(labels, order, strict=True))
            failures.append((shared, error))
        if fits and not failures and len(labels) == len(axes):
            break
    if len(fits) > 1:
        raise LabelError(f"the labels of {where}, such as {labels[0][0]!r}, fit several axes")
    if not fits and 1 in values.shape and values.ndim > 1:  # such as the title of a single column
        return arranged(dict(zip(*as_series(labels, values), strict=True)), axes, where, spare)
    if not fits:
        too_many = LabelError(f"{where} has labels, but for more than {len(axes)} axes")
        raise max(failures, key=lambda failure: failure[0], default=(0, too_many))[1]
    for entry in fits[0].flat if fits[0].dtype == object else ():
        if isinstance(entry, _Gap):
            raise LabelError(f"{where} has no entry for {entry.key!r}")
    return fits[0]


class _Gap:
    """A combination of labels that a table lacks."""

    def __init__(self, key: tuple[Any, ...]) -> None:
        self.key = key


def _flattened(table: Any) -> Any:
    """A dictionary of dictionaries or Series as one dictionary by tuple."""
    if not isinstance(table, Mapping) or not all(map(is_labelled, table.values())):
        return table
    return {
        (outer, *_parts(inner)): value
        for outer, row in table.items()
        for inner, value in zip(*as_series(*contents(_flattened(row))), strict=True)
    }


def _parts(label: Any) -> tuple[Any, ...]:
    return label if isinstance(label, tuple) else (label,)


def _levels(labels: list[Axis], values: Array, where: str) -> tuple[list[Axis], Array]:
    """The same table with a dimension for each level of labels that are tuples."""
    entries: dict[tuple[Any, ...], Any] = {}
    for own, value in zip(product(*labels), values.flat, strict=True):
        if (key := sum(map(_parts, own), ())) in entries:
            raise LabelError(f"{where} has the label {key if key[1:] else key[0]!r} twice")
        entries[key] = value
    if len(set(map(len, entries))) != 1:
        raise LabelError(f"{where} must have labels with the same number of parts")
    levels: list[Axis] = [list(dict.fromkeys(level)) for level in zip(*entries, strict=True)]
    grid = (entries[key] if key in entries else _Gap(key) for key in product(*levels))
    return levels, np.fromiter(grid, dtype=object).reshape([len(level) for level in levels])


def _placed(
    labels: list[Axis],
    values: Array,
    axes: Sequence[Axis],
    order: tuple[int, ...],
    where: str,
    spare: bool,
) -> Array:
    """The values, if dimension d of the table is axis order[d]."""
    picks = [positions(own, axes[k], where, spare) for own, k in zip(labels, order, strict=True)]
    shape = [len(axis) if k in order else 1 for k, axis in enumerate(axes)]
    return values[np.ix_(*picks)].transpose(np.argsort(order)).reshape(shape)
