"""Putting users' labelled data in the order of a problem's variables.

Bounds, starts, Jacobians and the values of F may all come as dictionaries, Series or DataFrames.
Reading those by position would solve another problem in silence, so they are matched by label, and
refused where the order of x cannot be known.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from problems.arrays import Array
from problems.errors import LabelError, nearest
from problems.labels import tables
from problems.labels.blocks import Block
from problems.labels.names import Axis, Matcher, is_default, positions
from problems.labels.tables import is_frame, is_labelled
from problems.validation import numbers

if TYPE_CHECKING:
    from problems.problem import Problem


@dataclass(frozen=True)
class Labels:
    """The labels of a problem's variables. Each method returns data without labels unchanged."""

    names: Sequence[str]
    own: Axis | None = None  # the user's labels, from `names` or x0, which fix the order of x
    # Failing those, the labels seen on a bound. A bound need not be in the order of x, so they only
    # serve to refuse other data that is in another order.
    seen: Axis | None = None

    def vector(self, value: Any, where: str) -> Any:
        """Return one value per variable. Each piece of a list is matched to the place it fills."""
        if is_labelled(value):
            labels, values = tables.as_series(*tables.contents(value))
            return values[self._positions(labels, where, isinstance(value, Mapping))].tolist()
        if self.own is None or not _holds_labelled(value):
            return value
        pieces, first = [], 0
        for piece in value:
            size = len(piece) if isinstance(piece, Mapping) else np.size(piece)
            place = self.own[first : first + size]
            first += size
            pieces.append(tables.arranged(piece, [place], where) if is_labelled(piece) else piece)
        return pieces

    def points(self, value: Any, where: str) -> Any:
        """Return one point, or several. A frame has the variables as its columns or its index."""
        if _holds_labelled(value):
            return [self.points(one, where) if is_labelled(one) else one for one in value]
        if not is_frame(value):
            return np.transpose(self.vector(value, where)) if is_labelled(value) else value
        (index, columns), values = tables.contents(value)
        if self._count(index) > self._count(columns) and not is_default(index):
            columns, values = index, values.T
        return values[:, self._positions(columns, where)]

    def matrix(self, value: Any, where: str) -> Any:
        """Return a matrix with the rows of F as its rows, and the variables as its columns."""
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
        """Return how many of these are labels of variables."""
        return len({*map(str, self.own or self.seen or ()), *self.names} & set(map(str, labels)))

    def _positions(self, labels: Axis, where: str, keyed: bool = False) -> Array:
        """Return where each variable is among `labels`. The order of `keyed` data means nothing."""
        if set(labels) <= set(self.names):
            return positions(labels, self.names, where)
        if self.own is not None:
            return positions(labels, self.own, where)
        numbered = all(isinstance(label, Integral) for label in labels)
        if keyed and self.seen is None:
            wanted = range(len(self.names)) if numbered else self.names
            return positions(labels, wanted, f"{where}, with no names given,")
        # Nothing says in which order x holds the labels, so the data must be in that order already.
        in_order = np.arange(len(labels))
        if is_default(labels) or (self.seen is None and not numbered):
            return in_order
        if self.seen is None and set(labels) != set(range(len(labels))):
            return in_order
        found = positions(labels, self.seen or range(len(labels)), where)
        moved = np.flatnonzero(found != in_order)
        if len(moved):
            i = int(moved[0])
            raise LabelError(
                f"{where} has the label {labels[i]!r} at index {i}, where "
                f"{(self.seen or range(len(labels)))[i]!r} is expected; "
                "give names, or a labelled x0, to say in which order x holds them"
            )
        return in_order


def count_variables(x0: Any, own: Axis | None) -> int:
    """Return the number of variables if x0 has labels, and otherwise 0."""
    first = x0[0] if _holds_labelled(x0) else x0
    if not is_labelled(first):
        return 0
    return len(tables.contents(first)[0][-1] if own is None else own)


def labels_of_start(x0: Any) -> Axis | None:
    """Return the labels that a start, or the first of several, gives to the variables."""
    first = x0[0] if _holds_labelled(x0) else x0
    if not is_labelled(first):
        return None
    labels = tables.contents(first)[0][-1]
    if isinstance(first, Mapping) and set(labels) == set(range(len(labels))):
        return None
    return None if is_default(labels) else labels


def labels_of_bounds(*bounds: Any) -> Axis | None:
    """Return the labels of the first Series or frame that has any, other than positions."""
    for bound in bounds:
        if is_labelled(bound) and not isinstance(bound, Mapping):
            labels = tables.as_series(*tables.contents(bound))[0]
            if set(labels) != set(range(len(labels))):
                return labels
    return None


def is_named(start: Any) -> bool:
    """Whether a start is a dictionary or an earlier result. Either may leave variables out."""
    return isinstance(start, Mapping) or {"problem", "x"} <= getattr(start, "__dict__", {}).keys()


def complete_start(problem: "Problem", start: Any, where: str) -> Array:
    """Return a named start in the order of x, with the model's own start for what it leaves out."""
    if isinstance(start, Mapping):
        return _start_from_dictionary(problem, start, where)
    ours, theirs = _own_names(problem), _own_names(start.problem)
    if ours == theirs:
        return np.asarray(start.x)
    if not ours or not theirs:
        return problem.starts[0]
    matcher = Matcher(theirs)
    found = np.array([(matcher.matches(name) or [-1])[0] for name in ours])
    if found.max() < 0:
        raise LabelError(f"{where} is a result with none of these variables, such as {ours[0]!r}")
    return np.where(found < 0, problem.starts[0], start.x[..., found])


def _own_names(problem: "Problem") -> tuple[str, ...]:
    own = problem.labels.own
    return tuple(map(str, own)) if own and own != problem.names else problem.names


def _start_from_dictionary(problem: "Problem", start: Mapping[Any, Any], where: str) -> Array:
    """Each key is a block, a variable's name, its label, or its position if it has no label."""
    own = problem.labels.own
    if len(problem.blocks) == 1:
        own = next(iter(problem.blocks.values())).indices()
    by_name = Matcher(problem.names)
    by_label = Matcher(range(problem.n) if own is None else own)
    x = problem.starts[0].copy()
    for key, value in start.items():
        if key in problem.layout:
            place, shape = problem.layout[key]
            axes = [problem.indices[key]] if key in problem.indices else shape
            block = problem.blocks.get(key) or Block(*axes)
            x[place] = block.spread(value, f"block {key!r} of {where}")
            continue
        matchers = (by_name, by_label) if isinstance(key, str) else (by_label, by_name)
        found = matchers[0].matches(key) or matchers[1].matches(key)
        if not found:
            known = [*problem.layout, *_own_names(problem)]
            raise LabelError(f"{where} has the unknown label {key!r}; {nearest(str(key), known)}")
        number = numbers(value, f"{key} in {where}")
        if number.size != 1:
            raise LabelError(f"{where} has {number.size} values for the variable {key!r}")
        x[found[0]] = number.item()
    return x


def _holds_labelled(value: Any) -> bool:
    """Whether this is a list with a labelled entry. One entry of each type is looked at."""
    if not isinstance(value, list | tuple):
        return False
    return any(map(is_labelled, {type(entry): entry for entry in value}.values()))
