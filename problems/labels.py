"""The labels of a problem's variables, and users' labelled objects put in their order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from problems import tables
from problems.arrays import Array
from problems.tables import Axis, LabelError, is_frame, is_labelled


@dataclass(frozen=True)
class Labels:
    """Every method returns what has no labels as it is."""

    names: Sequence[str]
    own: Axis | None = None  # from `names` or x0, which fix the order of x
    # Failing that, those of a bound. It may not be in x's order, so nothing is reordered by it.
    seen: Axis | None = None

    def vector(self, value: Any, where: str) -> Any:
        """One value per variable. In a list of pieces, each is matched to the place it fills."""
        if is_labelled(value):
            labels, values = tables.as_series(*tables.contents(value))
            return values[self._positions(labels, where, isinstance(value, Mapping))].tolist()
        if self.own is None or not _holds_labelled(value):
            return value
        pieces, first = [], 0
        for piece in value:
            size = len(piece) if isinstance(piece, Mapping) else np.size(piece)
            place, first = self.own[first : first + size], first + size
            pieces.append(tables.arranged(piece, [place], where) if is_labelled(piece) else piece)
        return pieces

    def rows(self, value: Any, where: str) -> Any:
        """One point, or several. A frame has the variables as its columns, or else as its index."""
        if _holds_labelled(value):
            return [self.rows(row, where) if is_labelled(row) else row for row in value]
        if not is_frame(value):
            return np.transpose(self.vector(value, where)) if is_labelled(value) else value
        (index, columns), values = tables.contents(value)
        if self._count(index) > self._count(columns) and not tables.is_default(index):
            columns, values = index, values.T
        return values[:, self._positions(columns, where)]

    def matrix(self, value: Any, where: str) -> Any:
        """A row for each entry of F, and a column for each variable."""
        if is_frame(value):
            labels, values = tables.contents(value)
            if self.own is None and set(labels[0]) == set(labels[1]) and labels[0] != labels[1]:
                raise LabelError(f"the rows and columns of {where} differ in order; give names")
            return values[np.ix_(*(self._positions(axis, where) for axis in labels))]
        if is_labelled(value) or _holds_labelled(value):
            rows = self.vector(value, where) if is_labelled(value) else value
            return [self.vector(row, where) for row in rows]
        return value

    def _count(self, labels: Axis) -> int:
        """How many of these are labels of variables."""
        return len({*map(str, self.own or self.seen or ()), *self.names} & set(map(str, labels)))

    def _positions(self, labels: Axis, where: str, keyed: bool = False) -> Array:
        """`keyed` is for a dictionary, whose order means nothing."""
        if set(labels) <= set(self.names):
            return tables.positions(labels, self.names, where)
        if self.own is not None:
            return tables.positions(labels, self.own, where)
        numbered = all(isinstance(label, Integral) for label in labels)
        if keyed and self.seen is None:
            wanted = range(len(self.names)) if numbered else self.names
            return tables.positions(labels, wanted, f"{where}, with no names given,")
        in_order = np.arange(len(labels))
        if tables.is_default(labels) or (self.seen is None and not numbered):
            return in_order
        if self.seen is None and set(labels) != set(range(len(labels))):
            return in_order
        found = tables.positions(labels, self.seen or range(len(labels)), where)
        if len(moved := np.flatnonzero(found != in_order)):
            i = int(moved[0])
            raise LabelError(
                f"{where} has the label {labels[i]!r} at index {i}, where "
                f"{(self.seen or range(len(labels)))[i]!r} is expected; "
                "give names, or a labelled x0, to say in which order x holds them"
            )
        return in_order


def count(x0: Any, own: Axis | None) -> int:
    """The number of variables if x0 has labels, and otherwise 0."""
    first = x0[0] if _holds_labelled(x0) else x0
    if not is_labelled(first):
        return 0
    return len(tables.contents(first)[0][-1] if own is None else own)


def of_start(x0: Any) -> Axis | None:
    """The labels that a start, or the first of several, gives to the variables."""
    first = x0[0] if _holds_labelled(x0) else x0
    if not is_labelled(first):
        return None
    labels = tables.contents(first)[0][-1]
    if isinstance(first, Mapping) and set(labels) == set(range(len(labels))):
        return None
    return None if tables.is_default(labels) else labels


def of_bounds(*bounds: Any) -> Axis | None:
    """The labels of the first Series or frame that has any, other than positions."""
    for bound in bounds:
        if is_labelled(bound) and not isinstance(bound, Mapping):
            labels = tables.as_series(*tables.contents(bound))[0]
            if set(labels) != set(range(len(labels))):
                return labels
    return None


def _holds_labelled(value: Any) -> bool:
    if not isinstance(value, list | tuple):
        return False
    return any(map(is_labelled, {type(entry): entry for entry in value}.values()))
