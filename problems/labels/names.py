"""How an entry is named, as in "flow[plant,city]", and the one way in which names are matched.

Labels of data, titles of columns, keys of a start and names of parameters all go through `Matcher`,
so a spelling that works in one place works in the others.
"""

import csv
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import LabelError

Axis = Sequence[Any]  # the labels along one dimension
Label = tuple[Any, ...]  # of one entry, with a part for each axis

_ENTRY = re.compile(r"(.+)\[([^\[\]\r\n]+)\]")


def label_parts(label: Any) -> tuple[Any, ...]:
    """Return a label as a tuple, with one part for each axis."""
    return label if isinstance(label, tuple) else (label,)


def entry_name(name: str, label: Any) -> str:
    """Return "cost[coal]" for the label "coal", and "flow[a,b]" for the label ("a", "b")."""
    return f"{name}[{','.join(map(str, label_parts(label)))}]"


def flat_label(label: Any) -> Label:
    """As `label_parts`, with any tuples inside it taken apart too."""
    return sum(map(flat_label, label), ()) if isinstance(label, tuple) else (label,)


def grouped(names: Iterable[str]) -> dict[str, dict[str, Label]]:
    """Undo `entry_name`: ["a", "q[1,b]"] gives {"a": {"a": ()}, "q": {"q[1,b]": (1, "b")}}.

    Commas part the labels, unless that gives the entries of one name unequal numbers of parts.
    """
    listed = dict.fromkeys(names)
    texts: dict[str, dict[str, str]] = {}
    for name in listed:
        found = _ENTRY.fullmatch(name)
        whole, text = found.groups() if found and found[1] not in listed else (name, "")
        texts.setdefault(whole, {})[name] = text
    groups = {}
    for whole, own in texts.items():
        # Pyomo quotes a label that has a comma.
        parts = [next(csv.reader([text], quotechar="'")) for text in own.values()]
        if len(set(map(len, parts))) > 1:
            parts = [[text] for text in own.values()]
        labels = (tuple(map(_number_or_text, label)) for label in parts)
        groups[whole] = dict(zip(own, labels, strict=True))
    return groups


def _number_or_text(text: str) -> Any:
    """Return the number that is written exactly so, or else the text: "07" is a code."""
    for kind in (int, float):
        with suppress(ValueError):
            if str(kind(text)) == text and text[-1].isdigit():
                return kind(text)
    return text


def is_default(labels: Axis) -> bool:
    """Whether these are 0, 1, 2, ..., which pandas gives to data that has no labels."""
    return all(isinstance(label, Integral) and label == i for i, label in enumerate(labels))


def folded(name: Any) -> str:
    """Return the name without what people do not count as a difference: letter case and spaces."""
    text = str(name)
    if not (text.isascii() and text.isprintable()):
        text = "".join(c for c in unicodedata.normalize("NFKC", text) if c.isprintable())
    return "".join(text.casefold().split()).removeprefix("'")


def _unchanged(label: Any) -> Any:
    return label


def _as_text(label: Any) -> str:
    return str(label).replace(", ", ",")


class Matcher:
    """Finds a label among `labels`, by the strictest spelling that fits.

    An equal label wins. Next comes one with the same text, so that 2030 answers to "2030", and
    "flow[a,b]" to "flow[a, b]". With `ignore_case`, which is for titles that people have typed,
    letter case and spaces are ignored last.
    """

    def __init__(self, labels: Iterable[Any], ignore_case: bool = False) -> None:
        self._labels = list(labels)
        self._spellings: list[Callable[[Any], Hashable]] = [_unchanged, str, _as_text]
        if ignore_case:
            self._spellings.append(folded)
        self._indices: list[dict[Hashable, list[int]]] = []  # by spelling, built when first needed

    def matches(self, label: Any) -> list[int]:
        """Return the positions of the labels that fit: none, one, or several if it is ambiguous."""
        for k, spelling in enumerate(self._spellings):
            if k == len(self._indices):
                self._indices.append(self._index(spelling))
            if positions := self._indices[k].get(spelling(label)):
                return positions
        return []

    def find(self, label: Any, where: str) -> int | None:
        """Return the position of the one label that fits, or None. `where` names their holder."""
        positions = self.matches(label)
        if len(positions) > 1:
            first, second = (self._labels[i] for i in positions[:2])
            if first == second:
                raise LabelError(f"{where} has the label {first!r} twice")
            raise LabelError(f"in {where}, {label!r} could be {first!r} or {second!r}")
        return positions[0] if positions else None

    def _index(self, spelling: Callable[[Any], Hashable]) -> dict[Hashable, list[int]]:
        index: dict[Hashable, list[int]] = {}
        for position, label in enumerate(self._labels):
            index.setdefault(spelling(label), []).append(position)
        return index


def positions(labels: Axis, wanted: Axis, where: str, allow_extra: bool = False) -> Array:
    """Return the position of each wanted label among `labels`, which belong to `where`.

    Default labels (0, 1, 2, ...) are read by position, unless a wanted label is one of them.
    Raises LabelError if a label is missing or repeated, or is not wanted and `allow_extra` is off.
    """
    if list(labels) == list(wanted):
        return np.arange(len(wanted))
    matcher = Matcher(labels)
    if len(set(labels)) < len(labels):
        for label in labels:
            matcher.find(label, where)  # raises at the first that repeats
    found = [matcher.find(label, where) for label in wanted]
    if len(labels) == len(wanted) and set(found) == {None} and is_default(labels):
        return np.arange(len(wanted))
    extra = [labels[i] for i in sorted(set(range(len(labels))).difference(found))]
    if None in found:
        hint = f", but has one for {extra[0]!r}" if extra else ""
        raise LabelError(f"{where} has no entry for {wanted[found.index(None)]!r}{hint}")
    if extra and not allow_extra:
        raise LabelError(f"{where} has the unknown label {extra[0]!r}")
    result = np.array(found, dtype=int)
    if len(set(found)) < len(found):
        twice = labels[int(np.bincount(result).argmax())]
        raise LabelError(f"{where} has one entry {twice!r}, for several variables of that label")
    return result
