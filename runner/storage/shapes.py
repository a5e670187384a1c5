"""Checking parsed JSON against a type annotation."""

from functools import cache
from types import UnionType
from typing import Any, Literal, get_args, get_origin, get_type_hints, is_typeddict

_fields = cache(get_type_hints)


def misfit(value: Any, shape: Any, where: str = "") -> str | None:
    """The path of the first entry that is absent or of the wrong type. Extra keys are allowed."""
    origin, arguments = get_origin(shape), get_args(shape)
    entries: list[tuple[Any, Any, Any]] = []
    if is_typeddict(shape) and isinstance(value, dict):
        if absent := shape.__required_keys__ - value.keys():
            return f"{where}/{min(absent)}"
        entries = [(key, value[key], kind) for key, kind in _fields(shape).items() if key in value]
    elif origin is dict and isinstance(value, dict):
        entries = [(key, entry, arguments[1]) for key, entry in value.items()]
    elif origin is list and isinstance(value, list):
        entries = [(i, entry, arguments[0]) for i, entry in enumerate(value)]
    elif origin is tuple and isinstance(value, list) and len(value) == len(arguments):
        entries = list(zip(range(len(value)), value, arguments, strict=True))
    elif not _fits(value, shape):
        return where or "/"
    found = (misfit(entry, kind, f"{where}/{key}") for key, entry, kind in entries)
    return next(filter(None, found), None)


def _fits(value: Any, shape: Any) -> bool:
    if isinstance(shape, UnionType):
        return any(misfit(value, kind) is None for kind in get_args(shape))
    if get_origin(shape) is Literal:
        return value in get_args(shape)
    return shape is Any or type(value) is shape or (shape is float and type(value) is int)
