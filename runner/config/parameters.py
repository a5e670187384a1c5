"""A model's parameters: the grid of values to sweep, and the form in which values are stored.

Results folders identify a case by the stored form of its parameters, so what `plain`, `labelled`
and `canonical` return for a given value must never change.
"""

import json
import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import product
from typing import Any, Literal

import numpy as np

from problems.distributions import is_distribution
from problems.errors import InputError, nearest
from problems.labels.tables import is_pandas
from problems.parameters import parameter_of
from problems.parametric_model import REQUIRED, ParametricModel
from problems.scenarios import Scenarios, default_of, lists_values, named_entry
from runner.config import hashes

MAX_CASES = 100_000  # combinations of values, for one model
Kind = Literal["bool", "int", "float", "text"]
HASHED = re.compile(r" #[0-9a-f]{16}\b")  # in the label of a value that JSON cannot hold
_TRUTH_WORDS = dict.fromkeys(["true", "yes", "on"], True) | dict.fromkeys(
    ["false", "no", "off"], False
)


class WrittenParams(dict[str, Any]):
    """Parameters from the command line or a file, whose types were guessed from their spelling."""


def check_known(params: dict[str, Any], models: list[ParametricModel]) -> None:
    """Refuse a parameter that none of these models declares."""
    declared = [name for model in models for name in model.parameters]
    for title in params:
        if (name := parameter_of(title)) not in declared and title not in declared:
            owner = models[0].name + " has no" if len(models) == 1 else "no problem here has a"
            raise InputError(f"{owner} parameter {name!r}; {nearest(name, declared)}")


def grid(params: dict[str, Any], model: ParametricModel) -> list[dict[str, Any]]:
    """Return every combination of the values that are given for this model's parameters."""
    params = as_meant(params, model)
    order = [name for name in model.parameters if name in params]
    order += sorted(params.keys() - set(order))  # the entries
    axes = {
        name: _values_to_sweep(name, params[name], default_of(name, model, params))
        for name in order
    }
    count = math.prod(map(len, axes.values()))
    if count > MAX_CASES:
        raise InputError(
            f"the parameters make {count:,} combinations; the limit is {MAX_CASES:,}, "
            "and scenarios=grid takes more"
        )
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def as_meant(params: dict[str, Any], model: ParametricModel) -> dict[str, Any]:
    """Return the parameters that this model declares, with written ones typed as it expects."""
    given = {name: v for name, v in params.items() if parameter_of(name) in model.parameters}
    is_written = isinstance(params, WrittenParams)
    if is_written:
        given = _with_dictionaries(given, model)
    own = {}
    for name, value in given.items():
        entry = named_entry(name, model, given)
        if entry.title in own:
            raise InputError(f"params.{entry.title} is given twice")
        own[entry.title] = _typed_like_default(name, value, entry.default) if is_written else value
    return own


def _with_dictionaries(params: dict[str, Any], model: ParametricModel) -> dict[str, Any]:
    """Join written entries into a dictionary, where they leave no entry of the default to keep.

    So they can fill a parameter that has no default, and are stored as that dictionary is.
    """
    params = dict(params)
    for name in sorted(set(map(parameter_of, params)) - params.keys()):
        titles = [title for title in params if parameter_of(title) == name]
        entries = {title[len(name) + 1 : -1]: params[title] for title in titles}
        default = model.parameters[name]
        if default is None or default is REQUIRED:
            default = {}
        is_varied = any(isinstance(v, list) or is_distribution(v) for v in entries.values())
        if isinstance(default, dict) and default.keys() <= entries.keys() and not is_varied:
            params = {k: v for k, v in params.items() if k not in titles} | {name: entries}
    return params


def _typed_like_default(name: str, value: Any, default: Any) -> Any:
    """Correct a written value by the type of the parameter's default.

    Text that was read as a number is refused, since the version 1.10 would arrive as 1.1. For a
    switch, "no" becomes False, since as text it would count as true.
    """
    if isinstance(default, list | tuple) and len(set(map(type, default))) == 1:
        default = default[0]
    if isinstance(value, list):
        return [_typed_like_default(name, entry, default) for entry in value]
    if isinstance(default, str) and isinstance(value, int | float):
        raise InputError(
            f"params.{name} is text, as its default is, but was read as {json.dumps(value)}; "
            f"quote it: \"params.{name}='...'\", or {name}: '...' in a file"
        )
    if isinstance(default, bool) and isinstance(value, str):
        if value.lower() not in _TRUTH_WORDS:
            raise InputError(f"params.{name} must be true or false, not {value!r}")
        return _TRUTH_WORDS[value.lower()]
    return value


def _values_to_sweep(name: str, given: Any, default: Any) -> list[Any]:
    """Return the distinct values that a parameter takes in the sweep.

    A list means several values. If the default is itself a list, it takes a list of lists.
    """
    swept = lists_values(given, default)
    if swept and len(given) > MAX_CASES:
        raise InputError(f"params.{name} has {len(given):,} values; the limit is {MAX_CASES:,}")
    values = {}
    for value in given if swept else [given]:
        value = value.item() if isinstance(value, np.generic) else value
        if type(default) in (int, float) and isinstance(value, str):
            raise InputError(f"params.{name} must be a number, as its default is, not {value!r}")
        if isinstance(default, float) and type(value) is int:
            value = float(value)
        elif isinstance(default, np.ndarray) and not is_pandas(value):
            value = np.array(value)
        values[json.dumps(canonical(labelled(value)))] = value
    if not values:
        raise InputError(f"params.{name} has no values; give it at least one")
    return list(values.values())


def plain(value: Any, label: Callable[[Any], str] | None = None) -> Any:
    """Return the value in JSON's types. Any other object becomes `label(object)`, or its name."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [plain(entry, label) for entry in value]
    if isinstance(value, dict):
        return {str(key): plain(entry, label) for key, entry in value.items()}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return (label or _name)(value)


def labelled(value: Any) -> Any:
    """Like `plain`, but an object's name has a hash too, so that no two objects look alike."""
    return plain(value, _label)


def _name(value: Any) -> str:
    text = str(value)
    return getattr(value, "__name__", type(value).__name__) if " at 0x" in text else text


def _label(value: Any) -> str:
    name = _name(value)
    if "\n" in name:
        name = type(value).__name__
    if hasattr(value, "dist") and hasattr(value, "args"):  # one of SciPy's distributions
        name = f"{getattr(value.dist, 'name', name)}{value.args}"
    return f"{name[:60]} #{hashes.of_object(value)}"


def canonical(value: Any) -> Any:
    """Turn the whole floats of a plain value into integers, so that 1 and 1.0 compare equal."""
    if isinstance(value, dict):
        return {key: canonical(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [canonical(entry) for entry in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def kind_of(values: Iterable[Any]) -> Kind:
    """Return the narrowest kind of column that holds all these plain values."""
    seen = {str if type(v) is int and abs(v) >= 2**63 else type(v) for v in values} - {type(None)}
    widest: list[tuple[set[type], Kind]] = [
        ({bool}, "bool"),
        ({int}, "int"),
        ({int, float}, "float"),
    ]
    return next((kind for held, kind in widest if seen <= held), "text")


def stored(value: Any, kind: str) -> Any:
    """Return a plain value as it goes into a column of this kind."""
    if value is None or isinstance(value, str):
        return value
    if kind == "text":
        return json.dumps(value)
    return float(value) if kind == "float" else value


def stored_defaults(scenarios: Scenarios) -> dict[str, Any]:
    """Return the default of each column, in its stored form, if it has one that JSON can hold."""
    columns = [column for column in scenarios.columns if column.default is not REQUIRED]
    values = {column.title: labelled(column.default) for column in columns}
    return {
        title: stored(value, kind_of([value]))
        for title, value in values.items()
        if not isinstance(value, float) or math.isfinite(value)
    }


def decoded(value: Any) -> Any:
    """Undo `stored` for a list or a dictionary, which a column holds as JSON text."""
    with suppress(ValueError):
        return json.loads(value) if isinstance(value, str) and value[:1] in "[{" else value
    return value
