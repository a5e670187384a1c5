"""One output or block of variables, with its labels, over the scenarios of a study.

Look-ups by label, tidy frames, figures and reports all start from an `Answer`. It lists its entries
one after another, so a sparse set of labels, such as the arcs of a network, costs no more than its
size.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise, product
from math import prod
from numbers import Real
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import nearest
from problems.labels.names import Label, Matcher, entry_name, flat_label, grouped
from problems.outputs import Outputs
from problems.problem import Problem

TIME_AXES = ("t", "time", "period", "year", "quarter", "month", "day", "hour", "date")
YEARS = 1800, 2500
LONGEST_CODE_LIST = 12  # more numbers than this, in rising order, are taken to be times
_PERIOD = re.compile(r"[tT]\d+|(1[89]|2[0-4])\d\d([-/ ]?[QqMH]\d+|[-/]\d\d.*)?")
_OTHER_COLUMNS = ("scenario", "start", "value")  # of a tidy frame


@dataclass(frozen=True, eq=False)
class Answer:
    """A number has no axes, and one entry with the label ()."""

    name: str
    axes: tuple[str, ...]  # their names
    labels: list[Label]  # of each entry, with a part for each axis
    values: Array  # (scenarios, entries), with NaN where a scenario failed or lacks the entry
    scenarios: Sequence[str] | None = None  # their names, if they have any
    parameters: Mapping[str, Sequence[Any]] = field(default_factory=dict)  # by title, then scenario
    base: Array | None = None  # (entries,), at the default parameters
    sampled: bool = False  # whether the scenarios were drawn from distributions

    def titles(self) -> list[str]:
        """Return what to call each scenario: its name, or its parameters, or its number."""
        if self.scenarios is not None:
            return list(map(str, self.scenarios))
        columns = self.parameters.items()
        if not 1 <= len(columns) <= 3 or not all(all(map(np.isscalar, own)) for _, own in columns):
            return [str(i + 1) for i in range(len(self.values))]
        settings = [[f"{title}={brief(value)}" for value in own] for title, own in columns]
        return list(map(", ".join, zip(*settings, strict=True)))

    def entry_names(self) -> list[str]:
        return [entry_name(self.name, label) if label else self.name for label in self.labels]

    def levels(self, axis: int) -> list[Any]:
        """Return the distinct labels along an axis, in their order."""
        return list(dict.fromkeys(label[axis] for label in self.labels))

    @property
    def time_axis(self) -> int | None:
        """The first axis that has the name of a time, or labels that look like times."""
        for k, name in enumerate(self.axes):
            levels = self.levels(k)
            if len(levels) > 1 and (name.lower() in TIME_AXES or _are_times(levels)):
                return k
        return None

    def at(self, wanted: Sequence[Any]) -> "Answer":
        """Return the entries with these labels on the first axes, which the answer then lacks.

        The slice `:` keeps its axis. Raises KeyError for an unknown label.
        """
        wanted = flat_label(tuple(wanted))
        if len(wanted) > len(self.axes):
            raise KeyError(f"{self.name!r} takes {len(self.axes)} labels, not {len(wanted)}")
        fixed = {k: self._level(k, w) for k, w in enumerate(wanted) if not _is_everything(w)}
        if not fixed:
            return self
        kept = [k for k in range(len(self.axes)) if k not in fixed]
        name = entry_name(self.name, tuple(fixed.get(k, ":") for k in range(len(self.axes))))
        chosen = [j for j, own in enumerate(self.labels) if all(own[k] == fixed[k] for k in fixed)]
        if not chosen:
            raise KeyError(f"there is no entry {name}")
        return replace(
            self,
            name=name,
            axes=tuple(self.axes[k] for k in kept),
            labels=[tuple(self.labels[j][k] for k in kept) for j in chosen],
            values=self.values[:, chosen],
            base=None if self.base is None else self.base[chosen],
        )

    def _level(self, axis: int, wanted: Any) -> Any:
        if isinstance(wanted, slice | list | np.ndarray):
            raise KeyError(f"each axis of {self.name!r} takes one label, or : for all of them")
        levels = self.levels(axis)
        if found := Matcher(levels).matches(wanted):
            return levels[found[0]]
        hint = nearest(str(wanted), list(map(str, levels)))
        for other in range(len(self.axes)):
            if Matcher(self.levels(other)).matches(wanted):
                hint = f"it is on axis {other + 1}; skip an axis with : or slice(None)"
        raise KeyError(f"{self.name!r} has no label {wanted!r} on axis {axis + 1}; {hint}")

    def array(self) -> Array:
        """Return the values with a dimension for each axis, if all combinations of labels exist."""
        levels = [self.levels(k) for k in range(len(self.axes))]
        shape = list(map(len, levels))
        if prod(shape) == len(self.labels) and self.labels == list(product(*levels)):
            return self.values.reshape(len(self.values), *shape)
        return self.values

    def values_at(self, labels: list[Label]) -> Array:
        """Return the values of the entries with these labels, and NaN for any that is not here."""
        place = {label: j for j, label in enumerate(self.labels)}
        with_gap = np.column_stack([self.values, np.full(len(self.values), np.nan)])
        return with_gap[:, [place.get(label, -1) for label in labels]]


def answer_of(name: str, problem: Problem, x: Array, outputs: Outputs) -> Answer:
    """Return a block, a variable or else an output, of the runs whose points are the rows of x.

    Raises KeyError if there is none of that name.
    """
    if not isinstance(name, str):
        raise KeyError(f"a variable or an output is named by text, not by {name!r}")
    if variables := variables_named(name, problem):
        titles, labels, places = variables
        return labelled_answer(name, titles, labels, x[:, places])
    if name in outputs or name in outputs.names():
        return labelled_answer(name, *outputs.table(name, 1))
    for whole in outputs.names():  # perhaps it is one entry of an array
        if name.startswith(f"{whole}["):
            found = labelled_answer(whole, *outputs.table(whole, 1))
            for j in Matcher(found.entry_names()).matches(name):
                return found.at(found.labels[j])
    known = [*outputs.names(), *problem.layout, *outputs, *problem.names]
    raise KeyError(f"no variable, block or output {name!r}; {nearest(name, known)}")


def variables_named(name: str, problem: Problem) -> tuple[Label, list[Label], Array] | None:
    """Return the axes' names, the labels and the places in x of a block or a variable."""
    try:
        places = problem.select(np.arange(problem.n), name)
    except KeyError:
        return None
    titles: Label = ()
    if name in problem.blocks:
        block = problem.blocks[name]
        titles, labels = block.titles, block.indices()
    elif name in problem.indices:
        labels = list(problem.indices[name])
    elif not np.ndim(places):
        labels = [()]
    else:  # the names are all that is known
        names = [problem.names[i] for i in np.ravel(places)]
        parsed = grouped(names).get(name, {})
        labels = [parsed.get(own, own.removeprefix(name)) for own in names]
    return titles, list(map(flat_label, labels)), np.ravel(places)


def joined(parts: list[Answer], places: list[Array], count: int) -> Answer:
    """Return `count` scenarios, of which each part has some, with all the entries of any part."""
    labels = list(dict.fromkeys(label for part in parts for label in part.labels))
    values = np.full((count, len(labels)), np.nan)
    for part, own in zip(parts, places, strict=True):
        values[own] = part.values_at(labels)
    return labelled_answer(parts[0].name, parts[0].axes, labels, values)


def axis_names(labels: Sequence[Label], given: Sequence[Any] = ()) -> tuple[str, ...]:
    """Return a name for each axis: the one given, or "label", or "label_1", "label_2" and so on."""
    count = max(map(len, labels), default=len(given))
    names: list[str] = []
    for k in range(count):
        name = "label" if count == 1 else f"label_{k + 1}"
        if k < len(given) and given[k] is not None:
            name = str(given[k])
        while name in (*names, *_OTHER_COLUMNS):
            name += f"_{k + 1}"
        names.append(name)
    return tuple(names)


def brief(value: Any) -> str:
    """Return a label or a value as short text."""
    if isinstance(value, float | np.floating):
        return f"{value + 0.0:.6g}"  # adding 0 turns -0 into 0
    return str(value).removesuffix(" 00:00:00")


def labelled_answer(name: str, titles: Sequence[Any], labels: list[Label], values: Array) -> Answer:
    """Return an answer whose axes have these titles, or default names where a title is None."""
    axes = axis_names(labels, titles)
    padded = [label + ("",) * (len(axes) - len(label)) for label in labels]  # nested unevenly
    return Answer(name, axes, padded, values)


def _is_everything(label: Any) -> bool:
    return isinstance(label, slice) and label == slice(None)


def _are_times(levels: list[Any]) -> bool:
    if all(isinstance(level, Real) for level in levels):
        are_years = all(YEARS[0] <= level <= YEARS[1] for level in levels)
        is_long = len(levels) > LONGEST_CODE_LIST
        return (are_years or is_long) and all(a < b for a, b in pairwise(levels))
    return all(hasattr(level, "year") or _PERIOD.fullmatch(str(level)) for level in levels)
