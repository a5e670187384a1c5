"""What the modeller wants to know of a solution, such as welfare or emissions, by name.

An output that comes with labels is held with a key for each label, as in "cost[coal]", which is
also its column in tables. The labels themselves are kept beside the keys, since text cannot give
back a date, or tell a comma in a label from one between labels.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.calls import ShapeError
from problems.errors import nearest
from problems.labels.names import Label, entry_name, flat_label, grouped
from problems.labels.tables import as_series, axis_titles, contents, is_labelled, is_pandas


@dataclass
class Labelling:
    """The labels with which one output came."""

    axes: tuple[Any, ...] = ()  # pandas' name for each axis, or None
    keys: dict[str, Label] = field(default_factory=dict)
    # A Series or frame inside a dictionary is one array under one key. These label its entries.
    inner: dict[str, list[Label]] = field(default_factory=dict)

    def include(self, other: "Labelling") -> None:
        """Add the labels that another run has."""
        self.axes = self.axes or other.axes
        self.keys |= other.keys
        for key, labels in other.inner.items():
            self.inner[key] = list(dict.fromkeys([*self.inner.get(key, ()), *labels]))


class Outputs(dict[str, Any]):
    """Numbers or arrays by name. Those of several runs have the runs as their first axis.

    A labelled output has a key for each label, as in "cost[coal]". Its plain name, "cost", gives
    all those entries along the last axis.
    """

    labellings: Mapping[str, Labelling] = MappingProxyType({})  # by plain name

    def __missing__(self, name: str) -> Any:
        if entries := [value for key, value in self.items() if key.startswith(f"{name}[")]:
            return np.stack(entries, axis=-1)
        raise KeyError(f"no output {name!r}; {nearest(str(name), self)}")

    def names(self) -> dict[str, dict[str, Label]]:
        """Return each output by its plain name, with the label of each of its keys.

        Keys that came as text, such as those of Pyomo's indexed Expressions, are parsed.
        """
        owners = {key: name for name, own in self.labellings.items() for key in own.keys}
        found = grouped(key for key in self if key not in owners)
        for name, own in self.labellings.items():
            found[name] = found.get(name, {}) | {k: v for k, v in own.keys.items() if k in self}
        place = {key: i for i, key in enumerate(self)}
        firsts = {name: place[next(iter(keys))] for name, keys in found.items() if keys}
        return {name: found[name] for name in sorted(firsts, key=firsts.__getitem__)}

    def table(self, name: str, axes: int = 0) -> tuple[tuple[Any, ...], list[Label], Array]:
        """Return an output's axes as pandas named them, its entries' labels, and their values.

        The values keep their first `axes`, and have the entries along the last. An array without
        labels is labelled by position.
        """
        keys = {name: ()} if name in self else self.names()[name]
        labelling = self.labellings.get(name, Labelling())
        inner = {key: v for own in self.labellings.values() for key, v in own.inner.items()}
        labels, values = [], []
        for key, outer in keys.items():
            value = np.asarray(self[key])
            positions = list(np.ndindex(value.shape[axes:]))
            # One run of many is padded to their common size, and shares their labels.
            labels += [(*outer, *own) for own in inner.get(key, positions)]
            values.append(value.reshape(*value.shape[:axes], len(positions)))
        return labelling.axes, labels, np.concatenate(values, axis=-1)

    def row(self, i: int) -> "Outputs":
        """Return the outputs of run i."""
        row = Outputs({k: v[i].item() if v.ndim == 1 else v[i].copy() for k, v in self.items()})
        return row.labelled_like(self)

    def labelled_like(self, other: "Outputs") -> "Outputs":
        """Give these outputs the labels of others that have the same keys, and return them."""
        if other.labellings:
            self.labellings = other.labellings
        return self

    def scalars(self, axes: int = 0) -> dict[str, Any]:
        """Return a key for each number of an array, as in "q[0]". The first `axes` are kept."""
        return {
            entry_name(name, index) if index else name: np.asarray(value)[(..., *index)][()]
            for name, value in self.items()
            for index in np.ndindex(np.shape(value)[axes:])
        }

    @staticmethod
    def stacked(runs: Sequence["Outputs"]) -> "Outputs":
        """Join the outputs of single runs, with NaN for any output or entry that a run lacks."""
        stack = Outputs()
        if labellings := _all_labellings(runs):
            stack.labellings = labellings
            if any(own.inner for own in labellings.values()):
                runs = [_aligned(run, labellings) for run in runs]
        for name in {name: None for run in runs for name in run}:
            held = [(i, np.asarray(run[name])) for i, run in enumerate(runs) if name in run]
            shapes = {value.shape for _, value in held}
            axes = max(map(len, shapes))
            shape = np.max([(1,) * (axes - len(s)) + s for s in shapes], axis=0).astype(int)
            stack[name] = values = np.full((len(runs), *shape), np.nan)
            for i, value in held:
                own = (1,) * (axes - value.ndim) + value.shape
                values[i : i + 1][tuple(map(slice, (1, *own)))] = value
        return stack


def _all_labellings(runs: Sequence[Outputs]) -> dict[str, Labelling]:
    union: dict[str, Labelling] = {}
    previous: Mapping[str, Labelling] = {}
    for run in runs:
        if run.labellings and run.labellings != previous:
            previous = run.labellings
            for name, own in previous.items():
                union.setdefault(name, Labelling()).include(own)
    return union


def _aligned(run: Outputs, union: Mapping[str, Labelling]) -> Outputs:
    """Return a run's outputs, with the entries of each inner table in the order of `union`."""
    aligned = Outputs(run)
    for name, own in run.labellings.items():
        for key, labels in own.inner.items():
            if labels != union[name].inner[key]:
                by_label = dict(zip(labels, np.ravel(run[key]), strict=True))
                aligned[key] = np.array([by_label.get(k, np.nan) for k in union[name].inner[key]])
    return aligned


def entries(outputs: Any) -> Iterator[tuple[str, Any]]:
    """Yield the keys and values of what a model's `outputs` returned."""
    for name, value in _items(outputs):
        if is_labelled(value):
            for label, entry in _leaves(value):
                yield entry_name(name, label), entry
        else:
            yield name, value


def checked_outputs(outputs: Any) -> Outputs:
    """Return what a model's `outputs` returned, as floats."""
    found, labellings = Outputs(), {}
    for name, value in _items(outputs):
        if not is_labelled(value):
            found[name] = _floats(name, value)
            continue
        own = labellings[name] = Labelling(axis_titles(value))
        for label, entry in _leaves(value):
            key = entry_name(name, label)
            if key in own.keys:
                warnings.warn(f"the output {key} is given twice; the last is kept", stacklevel=2)
            found[key], own.keys[key] = _floats(key, entry), flat_label(label)
            if is_pandas(entry):
                own.inner[key] = list(map(flat_label, as_series(*contents(entry))[0]))
    if labellings:
        found.labellings = labellings
    return found


def _items(outputs: Any) -> list[tuple[str, Any]]:
    if not is_labelled(outputs):
        raise ShapeError(f"outputs must return a dictionary, not {type(outputs).__name__}")
    return [(str(name), value) for name, value in outputs.items()]


def _leaves(table: Any) -> Iterator[tuple[Any, Any]]:
    """Yield a table's labels and entries. A dictionary inside it adds a part to the label."""
    for label, entry in zip(*as_series(*contents(table)), strict=True):
        if isinstance(entry, Mapping):
            yield from ((flat_label((label, inner)), leaf) for inner, leaf in _leaves(entry))
        else:
            yield label, entry


def _floats(key: str, value: Any) -> Any:
    try:
        return np.array(value, dtype=float)[()]
    except (TypeError, ValueError):
        raise ShapeError(f"the output {key!r} must be a number or an array of them") from None
