"""The numbers inside a parameter's value, be it an array, a list, a dictionary or a table."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from problems.tables import is_pandas

Parameters = dict[str, Any]


def split(value: Any, whole: bool = True) -> tuple[Any, Sequence[float]]:
    """Its form, and its numbers. Two values of one form differ only in those.

    Anything else has no numbers, and a form of its own. So have integers, unless `whole`.
    """
    if _is_number(value, whole):
        return float, (value,)
    if isinstance(value, np.ndarray) or is_pandas(value):
        values = np.asarray(value)
        if values.dtype.kind in ("fiu" if whole else "f"):
            axes = tuple(tuple(axis) for axis in value.axes) if is_pandas(value) else ()
            return (type(value), values.shape, axes), values.ravel().tolist()
    elif type(value) in (list, tuple, dict):
        held = list(value.values() if isinstance(value, dict) else value)
        if all(_is_number(entry, whole) for entry in held):
            return (type(value), tuple(value) if isinstance(value, dict) else len(held)), held
    plain = value is None or isinstance(value, str | int | np.integer | np.bool_)
    return ((type(value), value) if plain else _Itself(value)), ()


def joined(like: Any, numbers: Any) -> Any:
    """A value of the same form with these numbers, which may be symbols."""
    if isinstance(like, np.ndarray):
        return numbers.reshape(like.shape)
    if is_pandas(like):
        return type(like)(np.asarray(numbers).reshape(like.shape), *like.axes)
    if isinstance(like, dict):
        return dict(zip(like, numbers, strict=True))
    return type(like)(numbers) if isinstance(like, list | tuple) else numbers[0]


def split_all(params: Mapping[str, Any], whole: bool = True) -> tuple[Hashable, list[float]]:
    forms, numbers = [], list[float]()
    for name, value in params.items():
        form, own = split(value, whole)
        forms.append((name, form))
        numbers += own
    return tuple(forms), numbers


def joined_all(like: Mapping[str, Any], numbers: Any, whole: bool = True) -> Parameters:
    params, first = dict(like), 0
    for name, value in like.items():
        if size := len(split(value, whole)[1]):
            params[name], first = joined(value, numbers[first : first + size]), first + size
    return params


def _is_number(value: Any, whole: bool) -> bool:
    if isinstance(value, float | np.floating):
        return True
    return (
        whole
        and isinstance(value, int | np.integer)
        and not isinstance(value, bool)
        and abs(int(value)) < 2**53
    )


class _Itself:
    """Equal only for the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and other.value is self.value
