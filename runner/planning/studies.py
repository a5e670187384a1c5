"""A case with scenarios. Its run i is start i % each of scenario i // each."""

import pickle
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from problems.arrays import Array
from problems.parametric.scenarios import Scenarios
from problems.sources.loading import Family
from runner.config import hashes, parameters
from runner.planning.parcels import sent


@dataclass(frozen=True)
class Study:
    table: Scenarios
    each: int
    base: tuple[tuple[str, ...], Array] | None = None  # the names and levels, for starts=base

    @property
    def titles(self) -> list[str]:
        return [column.title for column in self.table.columns]

    @cached_property
    def kinds(self) -> dict[str, parameters.Kind]:
        if self.table.intervals:
            return dict.fromkeys(self.titles, "float")
        return dict(zip(self.titles, map(parameters.kind_of, self.labels), strict=True))

    @cached_property
    def labels(self) -> list[list[Any]]:
        """A table's columns, as JSON can hold them."""
        return [parameters.labelled(list(column)) for column in self.table.values]

    def identity(self) -> dict[str, Any]:
        """What stands for each varied parameter in the case's key."""
        ends = [f"interval({low!r},{high!r})" for low, high in self.table.intervals]
        return dict(zip(self.titles, ends or ["scenarios"] * len(self.titles), strict=True))

    def hash(self, count: int) -> str:
        """Of a table's first rows."""
        rows = {
            title: column[:count] for title, column in zip(self.titles, self.labels, strict=False)
        }
        names = self.table.names and list(self.table.names[:count])
        return "" if self.table.intervals else hashes.digest([parameters.canonical(rows), names])

    def part(self, first: int, stop: int) -> "StudyPart":
        """For these runs."""
        table, first, stop = self.table, first // self.each, (stop - 1) // self.each + 1
        bare = replace(table, columns=[replace(c, whole=None) for c in table.columns], values=[])
        values = [list(column[first:stop]) for column in table.values]
        labels = [column[first:stop] for column in self.labels]
        bare = replace(bare, names=table.names and table.names[first:stop])
        return StudyPart(
            bare, first, stop, bytearray(sent(values)), labels, self.kinds, self.each, self.base
        )


@dataclass(frozen=True)
class StudyPart:
    """Some scenarios as they travel. A sample is drawn where it is solved."""

    bare: Scenarios  # without values, or the model's defaults
    first: int
    stop: int
    values: bytearray
    labels: list[list[Any]]
    kinds: dict[str, parameters.Kind]
    each: int
    base: tuple[tuple[str, ...], Array] | None

    def table(self, family: Family, fixed: dict[str, Any]) -> Scenarios:
        known = family.parameters | fixed
        columns = [replace(column, whole=known[column.parameter]) for column in self.bare.columns]
        table = replace(self.bare, columns=columns)
        if table.intervals:
            return table.part(self.first, self.stop)
        values, count = pickle.loads(self.values), self.stop - self.first
        return replace(table, values=values, count=count, first=self.first)

    def stored(self) -> dict[str, list[Any]]:
        """Each scenario's name and values, by column."""
        drawn = self.bare.part(self.first, self.stop).values if self.bare.intervals else self.labels
        names = self.bare.names or map(str, range(self.first + 1, self.stop + 1))
        return {"scenario": list(names)} | {
            f"param_{title}": [parameters.stored(value, kind) for value in column]
            for (title, kind), column in zip(self.kinds.items(), drawn, strict=True)
        }
