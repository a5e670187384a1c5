"""Finding a model by its name or file, and building it with parameters."""

import inspect
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from problems import library
from problems.errors import InputError, InputTypeError, nearest
from problems.importers import is_pyomo, translate
from problems.problem import Problem
from problems.sources import model_file
from problems.tracebacks import describe

SUFFIXES = (".py", ".nl")
REQUIRED = inspect.Parameter.empty


Wrapper = Callable[[Callable[..., Any]], Callable[..., Any]]


@dataclass(frozen=True)
class Family:
    """A model: one problem for each choice of its parameters."""

    name: str
    source: Problem | Callable[..., Any]
    surroundings: model_file.Surroundings | None = None  # of a model file
    # Further parameters: the mutable Params of the Pyomo model that `source` is, or returns.
    further: dict[str, Any] = field(default_factory=dict)
    translated: list[Any] = field(default_factory=list, compare=False)  # the last such, and its key

    @cached_property
    def _declared(self) -> dict[str, Any]:
        if isinstance(self.source, Problem):
            return {}
        declared = inspect.signature(self.source).parameters.values()
        return {
            p.name: p.default for p in declared if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        }

    @cached_property
    def parameters(self) -> dict[str, Any]:
        """Their defaults, or REQUIRED."""
        return self.further | self._declared

    def knowing(self, names: Iterable[str], given: Mapping[str, Any] | None = None) -> "Family":
        """If some of these names are no arguments, they may be a returned Pyomo model's Params."""
        if self.further or isinstance(self.source, Problem) or {*names} <= self.parameters.keys():
            return self
        with suppress(InputError):
            self.build({k: v for k, v in (given or {}).items() if k in self.parameters})
        return replace(self, further=self.translated[1].parameters) if self.translated else self

    def build(self, parameters: dict[str, Any]) -> Problem:
        if not parameters.keys() <= (declared := self.parameters).keys():
            if (wider := self.knowing(parameters, parameters)) is not self:
                return wider.build(parameters)
            key = min(parameters.keys() - declared.keys())
            raise InputError(f"{self.name} has no parameter {key!r}; {nearest(key, declared)}")
        for key, default in declared.items():
            if default is REQUIRED and key not in parameters:
                raise InputError(f"{self.name} needs a value for its parameter {key!r}")
        if self.surroundings is None:
            return self.make(parameters)
        try:
            with self.surroundings():
                made = self._made(parameters, None)
        except (Exception, SystemExit) as error:
            label = " ".join([self.name, *(f"{key}={value}" for key, value in parameters.items())])
            raise InputError(f"cannot load {label}: {describe(error)}") from error
        return self._checked(made).within(self.surroundings, self.name)

    def make(self, parameters: dict[str, Any], wrapper: Wrapper | None = None) -> Problem:
        """`build` without its checks and surroundings, and with the function wrapped."""
        return self._checked(self._made(parameters, wrapper))

    def _made(self, parameters: dict[str, Any], wrapper: Wrapper | None) -> Any:
        if isinstance(self.source, Problem):
            return self.source
        own = {key: value for key, value in parameters.items() if key in self._declared}
        if not self.translated or self.translated[0] != _key(own):
            made = (wrapper(self.source) if wrapper else self.source)(**own)
            if not is_pyomo(made):
                return made
            self.translated[:] = _key(own), translate(made, self.name)
        return self.translated[1]({k: v for k, v in parameters.items() if k not in own})

    def _checked(self, made: Any) -> Problem:
        if not isinstance(made, Problem):
            kind = type(made).__name__
            raise InputTypeError(f"{self.name} must return a Problem or a Pyomo model, not {kind}")
        return made


def _key(arguments: dict[str, Any]) -> Any:
    """Equal only where they are sure to give the same model."""
    plain = all(isinstance(value, int | float | str | None) for value in arguments.values())
    return arguments if plain else os.urandom(16)


def _of_pyomo(model: Any, name: str, surroundings: model_file.Surroundings | None = None) -> Family:
    translation = translate(model, name)
    return Family(name, _no_arguments, surroundings, translation.parameters, [{}, translation])


def _no_arguments() -> None:
    """Stands for a Pyomo model that has been translated, and is never called."""


def is_file_name(model: str) -> bool:
    return Path(model).suffix.lower() in SUFFIXES


def family(model: Any) -> Family:
    """From a library name, a file, a Problem or Pyomo model, or a function that returns one."""
    if isinstance(model, Family):
        return model
    if is_pyomo(model):
        return _of_pyomo(model, "model" if model.name == "unknown" else model.name)
    if isinstance(model, Problem):
        return Family(model.name, model)
    if callable(model):
        return Family(getattr(model, "__name__", "model"), model)
    if not isinstance(model, str | PathLike):
        raise InputTypeError(
            f"problem must be a Problem, a name or a file, not {type(model).__name__}"
        )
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
        from problems.importers.nl import read

        translation = read(path)
        for note in translation.notes:
            warnings.warn(f"{path.name}: {note}", stacklevel=3)
        return Family(path.stem, translation.problem)
    found, surroundings = model_file.read(path)
    if is_pyomo(found):
        return _of_pyomo(found, path.stem, surroundings)
    return Family(path.stem, found, surroundings)


def load(model: Any, /, **parameters: Any) -> Problem:
    """From the library, a .py or .nl file, or a Pyomo model. Keywords are its parameters."""
    return family(model).build(parameters)


def problem_of(model: Any, params: Mapping[str, Any] | None = None) -> Problem:
    if isinstance(model, Problem) and not params:
        return model
    found = family(model)
    unset = [k for k, v in found.parameters.items() if v is REQUIRED and k not in (params or ())]
    if unset and not params and callable(model):
        raise InputTypeError(
            f"problem must be a Problem, from Problem(F, x0) or load(name); or give params, "
            f"if {found.name} builds one from {unset[0]!r}"
        )
    return found.build(dict(params or {}))
