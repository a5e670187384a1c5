"""A model with parameters: one `Problem` for each choice of their values.

The parameters are the keyword arguments of the user's function, and the mutable Params of a Pyomo
model. A plain Problem is a model with none. Everything that varies parameters (scenarios, `Solver`,
`walk`, `sensitivity`, `calibrate` and `follow`) asks the model for two things:

- the problem at some values, built by the user's own code from plain numbers;
- a trace with the parameters as symbols, which serves many values at once, but is only a guess.
"""

import copy
import inspect
import operator
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from traceback import extract_stack
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from problems.directory import ModelDirectory
from problems.distributions import is_distribution
from problems.errors import InputError, InputTypeError, LabelError, nearest
from problems.importers import is_pyomo, translate
from problems.labels.tables import is_pandas
from problems.parameters import (
    Parameters,
    drops_some_labels,
    like_default,
    parameter_of,
    spread_over,
    with_entries,
)
from problems.problem import Problem
from problems.tracebacks import describe, users_line

if TYPE_CHECKING:
    from problems.parameter_trace import TraceCache

REQUIRED = inspect.Parameter.empty  # stands for the default of a parameter that has none
NOT_SAMPLED = (
    "is a distribution, and reaches the model as it is; "
    "to sample it, give solve_many a count, such as scenarios=1024"
)

Wrapper = Callable[[Callable[..., Any]], Callable[..., Any]]


class ParametricModel:
    """`source` is a Problem, a Pyomo model, or a function that returns either.

    A model that is to be solved many times should first be copied by `fixing`, so that the problem
    and the traces which it then keeps belong to that one task.
    """

    def __init__(self, name: str, source: Any, directory: ModelDirectory | None = None) -> None:
        self.name, self.directory = name, directory
        self.fixed: dict[str, Any] = {}  # values that every build is given
        self._source = source
        self._arguments: dict[str, Any] = {}  # of the function, with their defaults
        self._pyomo_params: dict[str, Any] = {}
        # The last Pyomo model that was translated, and the function's arguments that gave it.
        self._translation: Any = None
        self._translated_at: dict[str, Any] | None = None
        self._last: tuple[dict[str, Any], Problem] | None = None
        self._traces: TraceCache | None = None
        self._other_labels: set[Hashable] = set()  # that have been accepted for a parameter
        if is_pyomo(source):
            self._source = None  # only the translation is used, or sent to a worker
            self._translation, self._translated_at = translate(source, name), {}
            self._pyomo_params = self._translation.parameters
        elif not self.is_plain:
            self._arguments = _keyword_defaults(source)
        self.parameters = self._pyomo_params | self._arguments  # their defaults, or REQUIRED

    @property
    def is_plain(self) -> bool:
        """Whether the model is a Problem, and so has no parameters."""
        return isinstance(self._source, Problem)

    def fixing(self, params: Mapping[str, Any]) -> Self:
        """Return a copy in which these parameters are set, and which has no traces yet."""
        model = copy.copy(self)
        model.fixed = self.fixed | self.resolved(params)
        model._last = model._traces = None
        return model

    def resolved(self, params: Mapping[str, Any]) -> Parameters:
        """Return the whole value of each parameter that `params` sets.

        A labelled value takes the order and the type of its default. Then each name such as
        "cost[coal]" sets one entry, and the others keep their given, fixed or default values.
        """
        wholes, entries, mismatches = {}, {}, {}
        for name, value in params.items():
            if not isinstance(name, str):
                raise InputTypeError(f"the name of a parameter must be text, not {name!r}")
            if "[" in name and name not in self.parameters:
                entries[name] = value
                continue
            wholes[name] = value
            if not isinstance(value, float | int | str):
                if isinstance(self.parameters.get(name), float | int) and is_distribution(value):
                    warnings.warn(f"{name} {NOT_SAMPLED}", stacklevel=2)
                try:
                    wholes[name] = like_default(name, value, self._arguments.get(name))
                except LabelError as error:
                    mismatches[name] = error
        if mismatches:
            self._check_other_labels(wholes, mismatches)
        if entries:
            model = self.with_pyomo_params(entries, wholes | entries)
            wholes |= with_entries(model.all_values(wholes), entries, self.name)
        return wholes

    def all_values(self, resolved: Parameters) -> Parameters:
        """Return every parameter's value with all its entries: given, fixed, or the default."""
        values = self.parameters | self.fixed | resolved
        for name in self._pyomo_params.keys() - self._arguments.keys():
            values[name] = spread_over(name, values[name], self._pyomo_params[name])
        return values

    def _check_other_labels(self, params: Parameters, errors: dict[str, LabelError]) -> None:
        """Accept labels unlike the default's if the variables follow them, as for other plants.

        Otherwise the model may read a table by position. So one with only some of the labels is
        refused, and one with spare labels or wholly new ones gets a warning. A dictionary replaces
        a dictionary as it does in Python, with a warning if that drops entries.
        """
        key = tuple(
            (name, tuple(params[name].keys()), tuple(getattr(params[name], "index", ())))
            for name in errors
        )
        if key in self._other_labels:
            return
        given = {k: v for k, v in (self.fixed | params).items() if k in self._arguments}
        usual = self._variables({k: v for k, v in given.items() if k not in errors})
        if usual is not None and (variables := self._variables(given)) in (usual, None):
            for name, error in errors.items():
                value, default = params[name], self._arguments[name]
                advice = f"to set one entry and keep the others, write {name}[label]"
                if is_pandas(value) or is_pandas(default):
                    if drops_some_labels(value, default):
                        raise LabelError(f"{error}; {advice}")
                    if variables is None:
                        raise error
                    remark = "it is not matched to its default, and reaches the model as it is"
                    warnings.warn(f"{error}; {remark}", stacklevel=2)
                elif value and default.keys() - value.keys():
                    warnings.warn(f"{error}, and replaces the default; {advice}", stacklevel=2)
        self._other_labels.add(key)

    def _variables(self, params: Parameters) -> list[str] | None:
        """Return the names of the variables at these values, or None if the model rejects them."""
        try:
            return list(self._build(params).names)
        except Exception:
            return None

    def with_pyomo_params(
        self, names: Iterable[str], given: Mapping[str, Any] | None = None
    ) -> Self:
        """Return a model whose `parameters` include these names, if they are Params of Pyomo.

        The Params of a Pyomo model that a function returns are not known until it has been called.
        So if some name is no argument, the function is called once, with those that are `given`.
        """
        wanted = set(map(parameter_of, names))
        if self._pyomo_params or self.is_plain or wanted <= self.parameters.keys():
            return self
        arguments = {
            name: value
            for name, value in (self.fixed | dict(given or {})).items()
            if parameter_of(name) in self._arguments
        }
        with suppress(InputError):
            self._build(self.resolved(arguments))
        if self._translation is None:
            return self
        model = self.fixing({})
        model._pyomo_params = self._translation.parameters
        model.parameters = model._pyomo_params | self._arguments
        return model

    def forget_translation(self) -> None:
        """Have the next build call a function that returns a Pyomo model: its data may be new."""
        if self._source is not None:
            self._translated_at = None

    def building(self) -> AbstractContextManager[Any]:
        """Return the context in which a model file builds its problems.

        `build` enters it anyway. Enter it around many builds, so that its cost is paid once.
        """
        if isinstance(self.directory, ModelDirectory):
            return self.directory.importable()
        return nullcontext()

    def build(self, params: Mapping[str, Any]) -> Problem:
        """Build the problem at these values, and the fixed ones.

        Raises InputError for an unknown or missing parameter, and for an exception in a model file.
        """
        return self._build(self.fixed | self.resolved(params))

    def problem(self, params: dict[str, Any]) -> Problem:
        """As `build`, but if this very dictionary was the last, return the same problem again.

        Only the last problem is kept. A model may store its parameters in data that its problems
        share, and then each build spoils the problems before it.
        """
        if self._last is None or self._last[0] is not params:
            problem = self.build(params)
            self._last = params, problem
        return self._last[1]

    @property
    def traces(self) -> "TraceCache":
        """The traces of this model with its parameters as symbols."""
        if self._traces is None:
            from problems.parameter_trace import TraceCache  # a plain solve does not need it

            self._traces = TraceCache(self)
        return self._traces

    def call(self, params: Mapping[str, Any], wrapper: Wrapper | None = None) -> Problem:
        """Call the user's function, wrapped, with no checks. The values may be symbols."""
        return self._checked(self._call(self.fixed | self.resolved(params), wrapper))

    def _build(self, params: dict[str, Any]) -> Problem:
        if not params.keys() <= self.parameters.keys():
            wider = self.with_pyomo_params(params, params)
            if wider is not self and wider._pyomo_params:
                self._last = None
                return wider._build(params)
            name = min(params.keys() - self.parameters.keys())
            hint = nearest(name, self.parameters)
            raise InputError(f"{self.name} has no parameter {name!r}; {hint}")
        for name, default in self.parameters.items():
            if default is REQUIRED and name not in params:
                raise InputError(f"{self.name} needs a value for its parameter {name!r}")
        if self.directory is None:
            return self._problem_of(*self._watched_call(params))
        try:
            with self.building():
                made, divisions = self._watched_call(params)
        except (Exception, SystemExit) as error:
            label = " ".join([self.name, *(f"{name}={value}" for name, value in params.items())])
            raise InputError(f"cannot load {label}: {describe(error)}") from error
        return self._problem_of(made, divisions).within(self.directory, self.name)

    def _watched_call(self, params: dict[str, Any]) -> tuple[Any, list[str]]:
        """Also return the lines at which NumPy divided by zero. It still warns, or raises."""
        mode, divisions = np.geterr()["divide"], []

        def record(kind: str, flag: int) -> None:
            divisions.append(users_line(extract_stack()))
            if mode == "warn":
                warnings.warn(f"{kind} encountered", RuntimeWarning, stacklevel=2)

        if mode not in ("warn", "ignore"):
            return self._call(params), []
        with np.errstate(divide="call", call=record):
            return self._call(params), divisions

    def _problem_of(self, made: Any, divisions: list[str]) -> Problem:
        problem = self._checked(made)
        if divisions:
            problem = copy.copy(problem)
            problem.division_in_build = divisions[0]
        return problem

    def _call(self, params: dict[str, Any], wrapper: Wrapper | None = None) -> Any:
        """Return what the function returns. A Pyomo model is translated, and given its Params."""
        self._last = None
        if self.is_plain:
            return self._source
        arguments = {name: value for name, value in params.items() if name in self._arguments}
        if not self._is_translated_at(arguments):
            function = wrapper(self._source) if wrapper else self._source
            made = function(**self._own_copies(arguments))
            if not is_pyomo(made):
                return made
            self._translation = translate(made, self.name)
            self._translated_at = arguments if _are_immutable(arguments) else None
        return self._translation(
            {name: value for name, value in params.items() if name not in arguments}
        )

    def _own_copies(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """Return copies of the arguments and mutable defaults, which the function may change."""
        copies = {name: _copy_if_mutable(value) for name, value in arguments.items()}
        for name in self._arguments.keys() - arguments.keys():
            default = self._arguments[name]
            if (own := _copy_if_mutable(default)) is not default:
                copies[name] = own
        return copies

    def _is_translated_at(self, arguments: dict[str, Any]) -> bool:
        if self._translated_at is None:
            return False
        return _are_immutable(arguments) and arguments == self._translated_at

    def _checked(self, made: Any) -> Problem:
        if not isinstance(made, Problem):
            kind = type(made).__name__
            raise InputTypeError(f"{self.name} must return a Problem or a Pyomo model, not {kind}")
        return made


def _keyword_defaults(function: Callable[..., Any]) -> dict[str, Any]:
    return {
        argument.name: argument.default
        for argument in inspect.signature(function).parameters.values()
        if argument.kind not in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL)
    }


def _copy_if_mutable(value: Any) -> Any:
    """Copy data that can change in place, which by Python's convention is what has no hash.

    Any other object may be known by its identity, and is passed as it is.
    """
    if isinstance(value, float | int | str):  # by far the most common, and quick to tell
        return value
    if type(value) is dict:
        return {key: _copy_if_mutable(entry) for key, entry in value.items()}
    if type(value) in (list, tuple):
        entries = list(map(_copy_if_mutable, value))
        is_constant = type(value) is tuple and all(map(operator.is_, entries, value))
        return value if is_constant else type(value)(entries)
    if isinstance(value, np.ndarray):
        return value.copy("K") if value.flags.writeable else value
    if not isinstance(value, Hashable):
        with suppress(TypeError):  # it holds something like an open file
            return copy.deepcopy(value)
    return value


def _are_immutable(arguments: dict[str, Any]) -> bool:
    """Whether equal arguments are sure to give the same model. An array may change in place."""
    return all(isinstance(value, int | float | str | None) for value in arguments.values())
