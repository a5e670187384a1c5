"""Inside a sandbox: from parcels to problems and methods.

A sandbox serves one sweep, so a name means one thing, and each parcel is opened once.
"""

import pickle
import tempfile
from pathlib import Path

from problems.problem import Problem
from problems.sources import loading
from problems.sources.loading import Family
from runner.config import plugins
from runner.planning import bundle
from runner.planning.parcels import Parcel
from runner.sandbox import child
from runner.sandbox.watchdog import watching
from solvers.core.method import Method
from solvers.methods import named

LOAD_SECONDS = 120.0  # for a method

_files: dict[tuple[str, bytes], Path] = {}
_families: dict[str, Family] = {}
_built: dict[tuple[str, bytes], Problem] = {}  # only the last
_methods: dict[str, Method] = {}


def family(model: Parcel) -> Family:
    if model.name not in _families:
        pickled = model.kind == "pickle"
        found = pickle.loads(model.content) if pickled else loading.family(_file(model))
        _families[model.name] = found
    return _families[model.name]


def problem(model: Parcel, params: bytes) -> Problem:
    if (key := (model.name, params)) not in _built:
        _built.clear()
        _built[key] = family(model).build(pickle.loads(params))
    return _built[key]


def forget() -> None:
    _families.clear()
    _built.clear()


def method(parcel: Parcel) -> Method:
    if parcel.name not in _methods:
        with watching(LOAD_SECONDS):
            if parcel.kind in ("file", "bundle"):
                plugins.load([_file(parcel)])
            pickled = parcel.kind == "pickle"
            _methods[parcel.name] = pickle.loads(parcel.content) if pickled else named(parcel.name)
    return _methods[parcel.name]


def _file(parcel: Parcel) -> str:
    """Its path on this machine, or its name in the library."""
    if parcel.kind != "bundle":
        return parcel.origin
    key = parcel.origin, parcel.content
    if key not in _files:
        _files[key] = Path(tempfile.mkdtemp(dir=child.scratch))
        bundle.unpack(parcel.content, _files[key])
    return str(_files[key] / parcel.location)
