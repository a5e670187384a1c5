"""manifest.json: what a results folder holds, and how older formats become today's."""

import json
import math
from collections.abc import Callable
from dataclasses import asdict, fields
from typing import Any, Literal, NotRequired, TypedDict, cast

from problems.errors import InputError
from runner import __version__
from runner.config import parameters
from runner.config.parameters import Kind
from runner.config.settings import Settings
from runner.storage.fingerprint import Fingerprint
from runner.storage.keys import FIRST_DEFAULTS
from runner.storage.shapes import misfit
from solvers import options

FORMAT = "equisweep-results"
FORMAT_VERSION = 2
NAME = "manifest.json"


class StudyEntry(TypedDict):
    columns: dict[str, Kind]  # the parameters, or their entries, that vary
    count: int  # of scenarios
    each: int  # starts for each
    hash: str  # of a table's rows; empty for a sample
    base: dict[str, float]  # the outputs at the default parameters, if that was solved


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
    scenarios: NotRequired[StudyEntry]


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
    """Null is an infinite bound, which JSON cannot spell."""

    names: list[str]
    lower: list[float | None]
    upper: list[float | None]


class _Required(TypedDict):
    """What readers look up in the manifest's open-ended entries."""

    equisweep: str
    starts: str
    seed: int
    history: str


def _upgrade_format_1(found: dict[str, Any]) -> dict[str, Any]:
    return found | {"methods": found.get("methods", {}), "outputs": {}, "axes": []}


# Each gives a manifest of its format the shape of the next.
UPGRADES: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {1: _upgrade_format_1}


def parse(content: bytes, folder: str) -> Manifest:
    """The manifest in today's shape, with every option. Raises InputError if it is not one."""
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
    if where := misfit(found, Manifest) or _inconsistency(cast(Manifest, found)):
        raise InputError(f"{NAME} in {folder} is damaged: {where} is missing or wrong")
    lacking = {f"solver.{name}": value for name, value in FIRST_DEFAULTS.items()}
    return cast(Manifest, found | {"settings": lacking | found["settings"]})


def shared_settings(settings: Settings) -> dict[str, Any]:
    """What every run of a folder has in common, as the manifest holds it."""
    shared = {f"solver.{name}": value for name, value in asdict(settings.solver).items()}
    shared |= {"starts": settings.starts.kind, "starts.spread": settings.starts.spread}
    shared |= {"seed": settings.seed, "history": settings.history}
    return {key: "inf" if v == math.inf else v for key, v in parameters.plain(shared).items()}


def solver_options(manifest: Manifest) -> dict[str, Any]:
    """The stored options by name."""
    return {
        key.removeprefix("solver."): math.inf if value == "inf" else value
        for key, value in manifest["settings"].items()
        if key.startswith("solver.")
    }


def _inconsistency(manifest: Manifest) -> str | None:
    """The first entry that has the right type and still cannot be."""
    if where := misfit(manifest["settings"] | manifest["versions"], _Required):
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
