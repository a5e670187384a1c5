"""A model's parameters: the grid of values to sweep, and how those values are stored."""

import json
import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import product
from typing import Any, Literal

import numpy as np

from problems.errors import InputError
from problems.parametric.scenarios import several
from problems.sources.loading import Family
from problems.tables import is_pandas
from problems.validation import nearest
from runner.config import hashes

MAX_CASES = 100_000  # combinations of values, for one model
Kind = Literal["bool", "int", "float", "text"]
HASHED = re.compile(r" #[0-9a-f]{16}\b")  # in the label of a value that JSON cannot hold
_TRUTH = dict.fromkeys(["true", "yes", "on"], True) | dict.fromkeys(["false", "no", "off"], False)


class Written(dict[str, Any]):
    """Parameters from the command line or a file, where only their spelling gave them a type."""


def check_known(params: dict[str, Any], families: list[Family]) -> None:
    declared = [name for family in families for name in family.parameters]
    for name in params:
        if name not in declared:
            owner = families[0].name + " has no" if len(families) == 1 else "no problem here has a"
            raise InputError(f"{owner} parameter {name!r}; {nearest(name, declared)}")


def grid(params: dict[str, Any], family: Family) -> list[dict[str, Any]]:
    """Every combination of the values given for this model's parameters."""
    defaults = {name: default for name, default in family.parameters.items() if name in params}
    params = as_meant(params, family)
    axes = {name: _axis(name, params[name], default) for name, default in defaults.items()}
    hint = ", and scenarios=grid takes more"
    if (count := math.prod(map(len, axes.values()))) > MAX_CASES:
        raise InputError(
            f"the parameters make {count:,} combinations; the limit is {MAX_CASES:,}{hint}"
        )
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def as_meant(params: dict[str, Any], family: Family) -> dict[str, Any]:
    """Those that this model has."""
    own = {name: value for name, value in params.items() if name in family.parameters}
    if not isinstance(params, Written):
        return own
    return {name: _as_meant(name, value, family.parameters[name]) for name, value in own.items()}


def _as_meant(name: str, value: Any, default: Any) -> Any:
    """Text must not turn into a number, as 1.10 would, nor "no" stay text, which is true."""
    if isinstance(default, list | tuple) and len(set(map(type, default))) == 1:
        default = default[0]
    if isinstance(value, list):
        return [_as_meant(name, entry, default) for entry in value]
    if isinstance(default, str) and isinstance(value, int | float):
        raise InputError(
            f"params.{name} is text, as its default is, but was read as {json.dumps(value)}; "
            f"quote it: \"params.{name}='...'\", or {name}: '...' in a file"
        )
    if isinstance(default, bool) and isinstance(value, str):
        if value.lower() not in _TRUTH:
            raise InputError(f"params.{name} must be true or false, not {value!r}")
        return _TRUTH[value.lower()]
    return value


def _axis(name: str, given: Any, default: Any) -> list[Any]:
    """A list is swept, unless the parameter is itself a list: then a list of lists is."""
    if (swept := several(given, default)) and len(given) > MAX_CASES:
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
        raise InputError(f"params.{name} has no values")
    return list(values.values())


def plain(value: Any, label: Callable[[Any], str] | None = None) -> Any:
    """The value in JSON's types; what has none is known by its name, or else by `label`."""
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
    """As `plain`, with a hash of its code and data, so that two values never look the same."""
    return plain(value, _label)


def _name(value: Any) -> str:
    text = str(value)
    return getattr(value, "__name__", type(value).__name__) if " at 0x" in text else text


def _label(value: Any) -> str:
    name = type(value).__name__ if "\n" in (name := _name(value)) else name
    if hasattr(value, "dist") and hasattr(value, "args"):  # one of SciPy's distributions
        name = f"{getattr(value.dist, 'name', name)}{value.args}"
    return f"{name[:60]} #{hashes.of_object(value)}"


def canonical(value: Any) -> Any:
    """A plain value in which 1 and 1.0 are the same."""
    if isinstance(value, dict):
        return {key: canonical(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [canonical(entry) for entry in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def kind_of(values: Iterable[Any]) -> Kind:
    """The narrowest of bool, int, float and text that holds these plain values."""
    seen = {str if type(v) is int and abs(v) >= 2**63 else type(v) for v in values} - {type(None)}
    widest: list[tuple[set[type], Kind]] = [
        ({bool}, "bool"),
        ({int}, "int"),
        ({int, float}, "float"),
    ]
    return next((kind for held, kind in widest if seen <= held), "text")


def stored(value: Any, kind: str) -> Any:
    if value is None or isinstance(value, str):
        return value
    return json.dumps(value) if kind == "text" else float(value) if kind == "float" else value


def decoded(value: Any) -> Any:
    """A stored list or dictionary as itself again."""
    with suppress(ValueError):
        return json.loads(value) if isinstance(value, str) and value[:1] in "[{" else value
    return value
