"""The file manifest.json, which says what a results folder holds.

The types below define its format. A stored manifest is upgraded to today's format as it is read,
and then checked against these types, so that damage is named here and not met later.
"""

import json
import math
from collections.abc import Callable
from dataclasses import asdict, fields
from functools import cache
from types import UnionType
from typing import (
    Any,
    Literal,
    NotRequired,
    TypedDict,
    cast,
    get_args,
    get_origin,
    get_type_hints,
    is_typeddict,
)

import numpy as np

from problems.errors import InputError
from problems.labels.names import grouped
from problems.outputs import Outputs
from runner import __version__
from runner.config import parameters
from runner.config.parameters import Kind
from runner.config.settings import Settings
from runner.storage.fingerprint import Fingerprint
from runner.storage.keys import FIRST_DEFAULTS
from solvers import options
from solvers.answers import brief

FORMAT = "equisweep-results"
FORMAT_VERSION = 2
NAME = "manifest.json"


class ScenariosEntry(TypedDict):
    columns: dict[str, Kind]  # the parameters, or their entries, that vary
    count: int  # of scenarios
    each: int  # starts for each
    hash: str  # of a table's rows; empty for a sample
    base: dict[str, float]  # the outputs at the default parameters, if that was solved
    base_arrays: NotRequired[dict[str, list[float | None]]]  # those that are arrays, flattened
    defaults: NotRequired[dict[str, Any]]  # of the columns, as a column would hold them


class OutputsEntry(TypedDict):
    """What the titles and the flat lists in the columns of outputs do not tell of their axes."""

    axes: dict[str, list[str | None]]  # their names, by the output's plain name
    shapes: dict[str, list[int]]  # of arrays, by column
    labels: dict[str, list[list[Any]]]  # of each number in a column, if its title would mislead


class CaseEntry(TypedDict):
    problem: str
    params: dict[str, Any]  # all that the model declares
    set: list[str]  # the parameters that the user set
    source: str  # a library name or a path; empty for a model passed from Python
    n: int
    unit: float  # the typical size of a variable; format 1 requires it
    variables: str  # the file of its names and bounds
    fingerprint: Fingerprint
    planned: dict[str, int]  # runs, by the method of their series
    starts: NotRequired[tuple[int, str]]  # the number and hash of those from a file
    scenarios: NotRequired[ScenariosEntry]
    outputs: NotRequired[OutputsEntry]


class MethodEntry(TypedDict):
    source: str  # the plug-in's path; empty for a method registered by the calling script
    code: str  # a hash of that file, or of the function
    files: dict[str, str]  # a hash of each other file that it uses, by relative path


class Manifest(TypedDict):
    format: str
    format_version: int
    versions: dict[str, str]  # of the packages that began the folder
    settings: dict[str, Any]  # that all its runs share, by their keys on the command line
    axes: list[str]  # the options that differ between runs, and so have columns
    parameters: dict[str, Kind]
    outputs: dict[str, Literal["float", "list"]]
    cases: dict[str, CaseEntry]
    methods: dict[str, MethodEntry]  # those from outside


class Variables(TypedDict):
    """The names and bounds of a case. Null is an infinite bound, which JSON cannot spell."""

    names: list[str]
    lower: list[float | None]
    upper: list[float | None]


class _Required(TypedDict):
    """The keys that readers look up in the manifest's `settings` and `versions`."""

    equisweep: str
    starts: str
    seed: int
    history: str


def _upgrade_format_1(found: dict[str, Any]) -> dict[str, Any]:
    return found | {"methods": found.get("methods", {}), "outputs": {}, "axes": []}


# Each function turns a manifest of that format into one of the next.
UPGRADES: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {1: _upgrade_format_1}


def parse(content: bytes, folder: str) -> Manifest:
    """Return the manifest in today's format, with every option. Raises InputError."""
    try:
        found = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{NAME} in {folder} is damaged, or not equisweep's: {error}") from None
    if not isinstance(found, dict) or found.get("format") != FORMAT:
        raise InputError(f"{folder} is not an equisweep results folder")
    version = found.get("format_version")
    if not isinstance(version, int) or not 1 <= version <= FORMAT_VERSION:
        raise InputError(
            f"{folder} has results format version {version}, and equisweep {__version__} reads "
            f"versions up to {FORMAT_VERSION}; install a newer equisweep"
        )
    for step in range(version, FORMAT_VERSION):
        found = UPGRADES[step](found) | {"format_version": step + 1}
    if where := first_mismatch(found, Manifest) or _inconsistency(cast(Manifest, found)):
        raise InputError(f"{NAME} in {folder} is damaged: {where} is missing or wrong")
    lacking = {f"solver.{name}": value for name, value in FIRST_DEFAULTS.items()}
    return cast(Manifest, found | {"settings": lacking | found["settings"]})


def shared_settings(settings: Settings) -> dict[str, Any]:
    """Return the settings that all runs of a folder share, as the manifest holds them."""
    shared = {f"solver.{name}": value for name, value in asdict(settings.solver).items()}
    shared |= {"starts": settings.starts.kind, "starts.spread": settings.starts.spread}
    shared |= {"seed": settings.seed, "history": settings.history}
    return {key: "inf" if v == math.inf else v for key, v in parameters.plain(shared).items()}


def outputs_entry(outputs: Outputs) -> OutputsEntry:
    """Describe the axes of one run's outputs. A label such as a date is kept as text."""
    shapes = {key: list(np.shape(value)) for key, value in outputs.items() if np.ndim(value)}
    entry = OutputsEntry(axes={}, shapes=shapes, labels={})
    parsed = {key: label for keys in grouped(outputs).values() for key, label in keys.items()}
    for name, own in outputs.labellings.items():
        if any(axis is not None for axis in own.axes):
            entry["axes"][name] = [None if axis is None else str(axis) for axis in own.axes]
        for key, outer in own.keys.items():
            if key in own.inner or outer != parsed[key]:
                inner = own.inner.get(key) or np.ndindex(*shapes.get(key, ()))
                labels = [(*outer, *index) for index in inner]
                entry["labels"][key] = parameters.plain(labels, brief)
    return entry


def solver_options(manifest: Manifest) -> dict[str, Any]:
    """Return the stored solver options, by name."""
    return {
        key.removeprefix("solver."): math.inf if value == "inf" else value
        for key, value in manifest["settings"].items()
        if key.startswith("solver.")
    }


def _inconsistency(manifest: Manifest) -> str | None:
    """Return the path of the first entry that has the right type but an impossible value."""
    if where := first_mismatch(manifest["settings"] | manifest["versions"], _Required):
        return where
    known = {field.name for field in fields(options.Options)}
    for name, value in solver_options(manifest).items():
        try:
            if name in known:
                options.check(name, value)
        except InputError:
            return f"/settings/solver.{name}"
    for key, case in manifest["cases"].items():
        if not set(case["set"]) <= case["params"].keys() <= manifest["parameters"].keys():
            return f"/cases/{key}/params"
    return None if manifest["cases"] else "/cases"


_field_types = cache(get_type_hints)


def first_mismatch(value: Any, shape: Any, where: str = "") -> str | None:
    """Check parsed JSON against a type annotation. Extra keys are allowed.

    Returns the path of the first entry that is absent or of the wrong type, or else None.
    """
    origin, arguments = get_origin(shape), get_args(shape)
    entries: list[tuple[Any, Any, Any]] = []
    if is_typeddict(shape) and isinstance(value, dict):
        if absent := shape.__required_keys__ - value.keys():
            return f"{where}/{min(absent)}"
        entries = [
            (key, value[key], kind) for key, kind in _field_types(shape).items() if key in value
        ]
    elif origin is dict and isinstance(value, dict):
        entries = [(key, entry, arguments[1]) for key, entry in value.items()]
    elif origin is list and isinstance(value, list):
        entries = [(i, entry, arguments[0]) for i, entry in enumerate(value)]
    elif origin is tuple and isinstance(value, list) and len(value) == len(arguments):
        entries = list(zip(range(len(value)), value, arguments, strict=True))
    elif not _fits(value, shape):
        return where or "/"
    found = (first_mismatch(entry, kind, f"{where}/{key}") for key, entry, kind in entries)
    return next(filter(None, found), None)


def _fits(value: Any, shape: Any) -> bool:
    if isinstance(shape, UnionType):
        return any(first_mismatch(value, kind) is None for kind in get_args(shape))
    if get_origin(shape) is Literal:
        return value in get_args(shape)
    return shape is Any or type(value) is shape or (shape is float and type(value) is int)
