"""Finding a model by its name or file, and building it with parameters."""

import inspect
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from problems import library
from problems.errors import InputError, InputTypeError
from problems.problem import Problem
from problems.sources import model_file
from problems.validation import nearest

SUFFIXES = (".py", ".nl")
REQUIRED = inspect.Parameter.empty


@dataclass(frozen=True)
class Family:
    """A model: one problem for each choice of its parameters."""

    name: str
    source: Problem | Callable[..., Any]
    surroundings: model_file.Surroundings | None = None  # of a model file

    @property
    def parameters(self) -> dict[str, Any]:
        """Their defaults, or REQUIRED."""
        if isinstance(self.source, Problem):
            return {}
        declared = inspect.signature(self.source).parameters.values()
        return {
            p.name: p.default for p in declared if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        }

    def build(self, parameters: dict[str, Any]) -> Problem:
        declared = self.parameters
        for key in sorted(parameters.keys() - declared.keys()):
            raise InputError(f"{self.name} has no parameter {key!r}; {nearest(key, declared)}")
        for key, default in declared.items():
            if default is REQUIRED and key not in parameters:
                raise InputError(f"{self.name} needs a value for its parameter {key!r}")
        problem = self.source
        if not isinstance(problem, Problem):
            label = " ".join([self.name, *(f"{key}={value}" for key, value in parameters.items())])
            blame = model_file.blamed(label) if self.surroundings else nullcontext()
            with (self.surroundings or nullcontext)(), blame:
                problem = problem(**parameters)
        if not isinstance(problem, Problem):
            raise InputTypeError(f"{self.name} must return a Problem, not {type(problem).__name__}")
        return (
            problem if self.surroundings is None else problem.within(self.surroundings, self.name)
        )


def is_file_name(model: str) -> bool:
    return Path(model).suffix.lower() in SUFFIXES


def family(model: Any) -> Family:
    """From a library name, a file, a Problem, or a function that returns one."""
    if isinstance(model, Problem):
        return Family(model.name, model)
    if callable(model):
        return Family(getattr(model, "__name__", "model"), model)
    if not isinstance(model, str | PathLike):
        raise InputTypeError(f"a model is a name, a file or a Problem, not {type(model).__name__}")
    name = fspath(model)
    if name in library.ENTRIES:
        return Family(name, library.ENTRIES[name].builder())
    if not is_file_name(name):
        raise InputError(f"unknown problem {name!r}; {nearest(name, library.ENTRIES)}")
    with model_file.TURN:  # so that a relative name is not taken from another model's folder
        path = Path(name).expanduser().absolute()
    if not path.is_file():
        raise InputError(f"the model file {name!r} does not exist")
    if path.suffix.lower() == ".nl":
        from problems.modelling.nl.model import read  # CasADi is slow to import

        translation = read(path)
        for note in translation.notes:
            warnings.warn(f"{path.name}: {note}", stacklevel=3)
        return Family(path.stem, translation.problem)
    return Family(path.stem, *model_file.read(path))


def load(model: str | PathLike[str], /, **parameters: Any) -> Problem:
    """A problem from the library, or from a .py or .nl file. Keywords are its parameters."""
    return family(model).build(parameters)
