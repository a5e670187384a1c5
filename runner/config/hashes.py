"""Hashes that identify a user's method, or a parameter's value that JSON cannot hold.

When a sweep resumes, a model is recognised by the values of its F. A method has no such values,
so it is recognised by its code and the data that the code uses. Comments, layout and the file's
location do not count. A pickle would not do, since it holds paths, line numbers and random ids.

The hashes are stored in results folders: changing one would keep those folders from resuming.
"""

import ast
import hashlib
import inspect
import json
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from problems.labels.tables import is_pandas
from problems.tracebacks import is_library

# What Python adds to a module or a class, and which says nothing of what it does.
_INCIDENTAL = {"__builtins__", "__cached__", "__dict__", "__doc__", "__file__", "__firstlineno__"}
_INCIDENTAL |= {"__loader__", "__module__", "__path__", "__slotnames__", "__spec__", "__weakref__"}
_INCIDENTAL |= {"__warningregistry__", "_abc_impl"}


def digest(value: Any) -> str:
    """Return 16 hexadecimal digits that identify a value made of JSON's types."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def of_file(path: Path) -> str:
    """Hash a file's content. In Python source, comments and layout are ignored."""
    content = path.read_bytes()
    if path.suffix == ".py":
        with suppress(SyntaxError, ValueError, RecursionError):  # a file that is never run
            content = ast.unparse(ast.parse(content)).encode()
    return hashlib.sha256(content).hexdigest()[:16]


def of_object(value: Any) -> str:
    """Hash any object, along with the user's functions and values that it refers to."""
    return digest(_described(value, {}))


def _described(value: Any, seen: dict[int, Any]) -> Any:
    """Describe a value in JSON's types.

    `seen` numbers the objects met so far by their ids. One that is met again is described by its
    number, which ends cycles.
    """
    if value is None or isinstance(value, str | int | float | complex):
        return repr(value)
    if isinstance(value, bytes | bytearray):
        return hashlib.sha256(value).hexdigest()
    if isinstance(value, tuple):
        return [_described(entry, seen) for entry in value]
    if isinstance(value, set | frozenset):
        return sorted(digest(_described(entry, seen.copy())) for entry in value)
    if id(value) in seen:
        return seen[id(value)][0]
    seen[id(value)] = len(seen), value  # held, so that no other object takes its id
    return _described(_contents(value), seen)


def _contents(value: Any) -> Any:
    """Return the parts that determine what an object does. A library's code counts by name."""
    if type(value) is list:
        return tuple(value)
    if type(value) is dict:
        return tuple(value.items())
    if value is np.random.mtrand._rand:  # SciPy's distributions hold NumPy's global generator
        return "the global generator"
    if is_pandas(value):
        return [axis.tolist() for axis in value.axes], value.to_numpy().tolist()
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, value.co_names, value.co_exceptiontable
    if isinstance(value, FunctionType):
        closure = inspect.getclosurevars(value).nonlocals
        if is_library(value.__code__.co_filename):
            return value.__name__, closure, getattr(value, "__wrapped__", None)
        names = sorted(set(_names(value.__code__)) & value.__globals__.keys() - _INCIDENTAL)
        used = {name: value.__globals__[name] for name in names}
        return value.__code__, value.__defaults__, value.__kwdefaults__, closure, used
    if isinstance(value, ModuleType | type):
        module = value if isinstance(value, ModuleType) else sys.modules.get(value.__module__)
        file = getattr(module, "__file__", None)
        if getattr(module, "__name__", "") != "__main__" and is_library(file):
            return value.__name__
        members = {name: v for name, v in vars(value).items() if name not in _INCIDENTAL}
        return getattr(value, "__bases__", ()), members
    if isinstance(value, property):
        return value.fget
    try:
        recipe = value.__reduce_ex__(4)
    except TypeError:  # such as a static method
        recipe = type(value).__name__
    if isinstance(recipe, str):
        return recipe, getattr(value, "__wrapped__", None)
    return tuple(tuple(entry) if isinstance(entry, Iterator) else entry for entry in recipe)


def _names(code: CodeType) -> Iterator[str]:
    """Yield the global and attribute names that this code and its inner functions use."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
