"""Turning whatever the user brings as a model into a `ParametricModel`, or into a `Problem`.

A model is a Problem, a Pyomo model, a function that returns either, the name of a problem in the
library, a Python file that defines `problem`, or an AMPL .nl file.
"""

import warnings
from collections.abc import Mapping
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from problems import library
from problems.directory import absolute, run_file
from problems.errors import InputError, InputTypeError, nearest
from problems.importers import is_pyomo
from problems.parametric_model import REQUIRED, ParametricModel
from problems.problem import Problem

SUFFIXES = (".py", ".nl")


def load(model: Any, /, **parameters: Any) -> Problem:
    """Build a model, and return its `Problem`.

    `model` is a name from `equisweep list`, a .py file that defines `problem`, an AMPL .nl file, a
    Pyomo model, or a function that returns a Problem. The keywords, `parameters`, set the model's
    parameters, as in `eq.load("market.py", tax=0.5)`.

    >>> eq.load("nash").n
    10

    Raises InputError if the model cannot be found or built.
    """
    return load_model(model).build(parameters)


def problem_of(model: Any, params: Mapping[str, Any] | None = None) -> Problem:
    """Return the problem that the arguments of `solve` describe."""
    if isinstance(model, Problem) and not params:
        return model
    loaded = load_model(model)
    required = [name for name, default in loaded.parameters.items() if default is REQUIRED]
    if required and not params and callable(model):  # most likely, this is a bare F
        raise InputTypeError(
            f"problem must be a Problem, from Problem(F, x0) or load(name); or give params, "
            f"if {loaded.name} builds one from {required[0]!r}"
        )
    return loaded.build(dict(params or {}))


def load_model(model: Any) -> ParametricModel:
    """Find a model of any kind, without building its problem."""
    if isinstance(model, ParametricModel):
        return model
    if is_pyomo(model):
        return ParametricModel("model" if model.name == "unknown" else model.name, model)
    if isinstance(model, Problem):
        return ParametricModel(model.name, model)
    if callable(model):
        return ParametricModel(getattr(model, "__name__", "model"), model)
    if not isinstance(model, str | PathLike):
        raise InputTypeError(
            f"problem must be a Problem, a name or a file, not {type(model).__name__}"
        )
    name = fspath(model)
    if name in library.ENTRIES:
        return ParametricModel(name, library.ENTRIES[name].builder())
    if not is_file_name(name):
        raise InputError(f"unknown problem {name!r}; {nearest(name, library.ENTRIES)}")
    path = absolute(Path(name).expanduser())
    if not path.is_file():
        raise InputError(f"the model file {name!r} does not exist")
    return _read_nl(path) if path.suffix.lower() == ".nl" else _read_python(path)


def is_file_name(model: str) -> bool:
    return Path(model).suffix.lower() in SUFFIXES


def _read_nl(path: Path) -> ParametricModel:
    from problems.importers.nl import read  # slow to import

    translation = read(path)
    for note in translation.notes:
        warnings.warn(f"{path.name}: {note}", stacklevel=4)
    return ParametricModel(path.stem, translation.problem)


def _read_python(path: Path) -> ParametricModel:
    module, directory = run_file(path)
    source = getattr(module, "problem", None)
    if not (isinstance(source, Problem) or callable(source) or is_pyomo(source)):
        raise InputError(
            f"{path.name} must define `problem`: a Problem or Pyomo model, or a function"
        )
    return ParametricModel(path.stem, source, directory)
