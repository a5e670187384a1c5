"""A model's parameters: their entries by name, and the numbers inside their values.

A parameter's value may be a number, or an array, a list, a dictionary or a pandas object with
entries such as "cost[coal]". It may also be anything else, such as a text, which has no numbers.
"""

import copy
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import cycle, islice, product
from typing import Any

import numpy as np

from problems.errors import InputError, LabelError, nearest
from problems.labels.names import Matcher, entry_name, is_default, positions
from problems.labels.tables import arranged, is_frame, is_labelled, is_pandas

Parameters = dict[str, Any]

MAX_TITLES = 100_000  # entries of one parameter by which the header of a table is recognised
_PARAMETER = re.compile(r"([^[]*\[[^\]]*\]\.)*[^[]*")


@dataclass(frozen=True)
class ParameterEntry:
    """What a name such as "tax" or "cost[coal]" refers to: a parameter, or one entry of it."""

    parameter: str
    whole: Any  # the parameter's value where nothing sets it
    label: Any = None  # of the entry; None for the whole parameter

    @property
    def title(self) -> str:
        return self.parameter if self.label is None else entry_name(self.parameter, self.label)

    @property
    def default(self) -> Any:
        if self.label is None:
            return self.whole
        value = _by_label(self.whole)[self.label]
        return value.item() if isinstance(value, np.generic) else value

    def set(self, params: Parameters, value: Any) -> None:
        """Set it in `params`. The parameter's other entries keep their values."""
        if self.label is None:
            params[self.parameter] = value
            return
        if self.parameter not in params:
            params[self.parameter] = _changeable_copy(self.whole)
        held = params[self.parameter]
        if isinstance(held, tuple):
            entries = (*held[: self.label], value, *held[self.label + 1 :])
            params[self.parameter] = type(held)(*entries) if hasattr(held, "_fields") else entries
        else:
            _by_label(held)[self.label] = value

    @property
    def has_entries(self) -> bool:
        return any(True for _ in _labels(self.default))

    def entries(self) -> list["ParameterEntry"]:
        """Return the entries of an indexed parameter. A number has none, and nor has an entry."""
        labels = _labels(self.whole) if self.label is None else ()
        return [ParameterEntry(self.parameter, self.whole, label) for label in labels]


def find_entry(title: str, parameters: Parameters, model_name: str) -> ParameterEntry:
    """Return what `title` refers to. An exact name wins, and then one in another letter case."""
    if title in parameters:
        return ParameterEntry(title, parameters[title])
    stem = parameter_of(title)
    _, bracket, rest = title.removeprefix(stem).partition("[")
    name = _match(stem, list(parameters), f"{model_name} has no parameter")
    whole = ParameterEntry(name, parameters[name])
    if not bracket:
        return whole
    entries = {entry.title: entry for entry in whole.entries()}
    unquoted = rest.replace("'", "")
    return entries[_match(f"{name}[{unquoted}", list(entries), f"{name} has no entry")]


def parameter_of(title: str) -> str:
    """Return "cost" for "cost[coal]", and "plant[1].cost" for a Param in a block of Pyomo."""
    return next(_PARAMETER.finditer(title))[0]


def with_entries(values: Parameters, given: Mapping[str, Any], model_name: str) -> Parameters:
    """Return copies of those of `values` of which `given` sets entries, such as "cost[coal]"."""
    changed: Parameters = {}
    seen = set()
    for title, value in given.items():
        entry = find_entry(title, values, model_name)
        if entry.title in seen:
            raise InputError(f"{entry.title} is given twice")
        seen.add(entry.title)
        is_several = is_labelled(value) or isinstance(value, list | tuple | range)
        is_several = is_several or (isinstance(value, np.ndarray) and value.ndim > 0)
        if _is_number(entry.default, True) and (is_several or isinstance(value, str | None)):
            raise InputError(f"{entry.title} must be one number, as its default is, not {value!r}")
        entry.set(changed, value)
    return changed


def like_default(name: str, value: Any, default: Any) -> Any:
    """Return a value in the order and the type of a default that has labels.

    Raises LabelError if the two have different labels.
    """
    if not is_labelled(default) or not len(default):
        return value
    where = f"the value of {name}"
    if not is_pandas(default):
        if not is_labelled(value):
            return value
        if is_frame(value):
            is_nested = all(map(is_labelled, default.values()))
            value = value.to_dict("index") if is_nested else value.stack()
        labels, held = list(value.keys()), [entry for _, entry in value.items()]
        order = positions(labels, list(default), where)
        matched = _changeable_copy(default)
        for (label, usual), i in zip(default.items(), order, strict=True):
            matched[label] = held[i]
            with suppress(LabelError):  # an inner table may have labels of its own
                matched[label] = like_default(entry_name(name, label), held[i], usual)
        return matched
    if is_pandas(value) and value.ndim == default.ndim:
        pairs = list(zip(value.axes, default.axes, strict=True))
        if all(own.equals(usual) for own, usual in pairs):
            return value
        with suppress(LabelError):  # this way, each column keeps its type
            matched = value
            for axis, (own, usual) in enumerate(pairs):
                # Where the default only counts its rows, a sorted or filtered table stays so.
                if not (is_default(usual) and (usual.name is None or is_default(own))):
                    picks = positions(list(own), list(usual), where)
                    matched = matched.take(picks, axis=axis).set_axis(usual, axis=axis)
            return matched
    if is_labelled(value):
        value = arranged(value, [list(axis) for axis in default.axes], where)
        value = np.broadcast_to(value, default.shape).tolist()
    elif not isinstance(value, list | tuple | np.ndarray) or np.shape(value) != default.shape:
        return value
    table = type(default)(value if isinstance(value, np.ndarray) else list(value), *default.axes)
    return table if is_frame(table) else table.rename(default.name)


def drops_some_labels(value: Any, default: Any) -> bool:
    """Whether a value has some of the default's labels on an axis, but not all of them."""
    own_axes, usual_axes = (list(getattr(v, "axes", None) or [v]) for v in (value, default))
    if len(own_axes) != len(usual_axes):
        return True
    for own, usual in zip(own_axes, usual_axes, strict=True):
        matcher = Matcher(list(own), ignore_case=True)
        found = [bool(matcher.matches(label)) for label in usual]
        if any(found) and not all(found) and not is_default(usual):
            return True
    return False


def spread_over(name: str, value: Any, default: Any) -> Any:
    """Return every entry of an indexed Pyomo Param, given a number, an array or some entries."""
    if not isinstance(default, dict) or value is default:
        return value
    if is_labelled(value):
        labels, entries = list(default), dict(default)
        matcher = Matcher(labels)
        for label, entry in (value.stack() if is_frame(value) else value).items():
            if (place := matcher.find(label, name)) is None:
                raise LabelError(f"{name} has no entry {label!r}")
            entries[labels[place]] = entry
        return entries
    numbers = np.ravel(value).tolist()
    fits = len(numbers) in (1, len(default))  # any other shape is left to the model's own check
    return dict(zip(default, cycle(numbers))) if fits else value


def titles(parameters: Parameters) -> Iterator[str]:
    """Yield the name of each parameter, and of each of its entries."""
    for name, value in parameters.items():
        yield name
        for label in islice(_labels(value), MAX_TITLES):
            yield entry_name(name, label)


def _match(title: str, names: list[str], refusal: str) -> str:
    alike = [names[i] for i in Matcher(names, ignore_case=True).matches(title)]
    if len(alike) > 1:
        raise InputError(f"{title!r} could be {alike[0]!r} or {alike[1]!r}")
    if not alike:
        raise InputError(f"{refusal} {title!r}; {nearest(title, names)}")
    return alike[0]


def _labels(value: Any) -> Iterator[Any]:
    if is_frame(value):
        return product(*value.axes)
    if isinstance(value, Mapping) or is_pandas(value):
        return iter(value.keys())
    if isinstance(value, np.ndarray) and value.ndim:
        return np.ndindex(value.shape)
    return iter(range(len(value)) if isinstance(value, list | tuple) else ())


def _by_label(value: Any) -> Any:
    return value.at if is_pandas(value) else value


def _changeable_copy(value: Any) -> Any:
    """Return a copy that can hold a fraction in any place."""
    if is_frame(value):
        whole = [column for column, dtype in value.dtypes.items() if dtype.kind in "iu"]
        return value.copy().astype(dict.fromkeys(whole, float))
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":
        return value.astype(object)  # or a longer text would be cut short
    if isinstance(value, np.ndarray) or is_pandas(value):
        return value.astype(float) if np.asarray(value).dtype.kind in "iu" else value.copy()
    return copy.copy(value) if isinstance(value, dict | list | tuple) else dict(value)


def split_value(value: Any, whole: bool = True) -> tuple[Any, Sequence[float]]:
    """Return a value's form (its type, shape and labels) and its numbers.

    Two values of one form differ only in their numbers, so one trace of the model serves both.
    Any other value has no numbers, and a form of its own. `whole` says whether whole numbers count
    as numbers: where they are sizes, they must belong to the form.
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
    return ((type(value), value) if plain else _Identity(value)), ()


def join_value(like: Any, numbers: Any) -> Any:
    """Undo `split_value`: return a value of the form of `like`. The numbers may be symbols."""
    if isinstance(like, np.ndarray):
        return numbers.reshape(like.shape)
    if is_pandas(like):
        return type(like)(np.asarray(numbers).reshape(like.shape), *like.axes)
    if isinstance(like, dict):
        return dict(zip(like, numbers, strict=True))
    return type(like)(numbers) if isinstance(like, list | tuple) else numbers[0]


def split_parameters(params: Mapping[str, Any], whole: bool = True) -> tuple[Hashable, list[float]]:
    """Return the forms of all the values, and all their numbers in one list."""
    forms = []
    numbers: list[float] = []
    for name, value in params.items():
        form, own = split_value(value, whole)
        forms.append((name, form))
        numbers += own
    return tuple(forms), numbers


def join_parameters(like: Mapping[str, Any], numbers: Any, whole: bool = True) -> Parameters:
    """Undo `split_parameters`."""
    params, first = dict(like), 0
    for name, value in like.items():
        size = len(split_value(value, whole)[1])
        if size:
            params[name] = join_value(value, numbers[first : first + size])
            first += size
    return params


def _is_number(value: Any, whole: bool) -> bool:
    if isinstance(value, float | np.floating):
        return True
    is_integer = isinstance(value, int | np.integer) and not isinstance(value, bool)
    return whole and is_integer and abs(int(value)) < 2**53  # which a float holds exactly


class _Identity:
    """A form that is equal only for the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value
