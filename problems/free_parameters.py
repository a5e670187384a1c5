"""Derivatives of a model in some of its parameters, which are gathered in a vector p.

`sensitivity`, `calibrate` and `follow` see F, the bounds and the outputs as functions of x and p.
Their derivatives come from the model's trace wherever that serves. Elsewhere they are differences
of problems that are built anew.
"""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.bounds import Box
from problems.errors import InputError
from problems.evaluation.evaluator import Evaluator, evaluator
from problems.evaluation.tracing.tape import Untraceable
from problems.loading import load_model
from problems.outputs import Outputs
from problems.parameter_trace import EXACT, ParameterTrace
from problems.parameters import ParameterEntry, Parameters, find_entry, split_parameters
from problems.parametric_model import REQUIRED
from problems.problem import Problem

STEP = 1e-5  # of a central difference, relative to the parameter: about the cube root of epsilon
LEAST_SIZE = 1e-3  # of its base value: a parameter that comes nearer to 0 keeps a step of this size

Function = Callable[[Array, Array], Any]  # of x and p


class FreeParameters:
    """The parameters of a model that are varied, as the entries of p.

    Each of `names` is a parameter, or an entry such as "cost[coal]". An indexed parameter stands
    for all its entries. Their base values are those of `guesses`, or of `params`, or the defaults.
    The rest of `params` is fixed.
    """

    def __init__(
        self,
        model: Any,
        names: Iterable[str],
        params: Mapping[str, Any] | None,
        guesses: Mapping[str, Any] | None = None,
    ) -> None:
        names, given = list(names), dict(params or {})
        stems = [name.partition("[")[0] for name in names]
        loaded = load_model(model).with_pyomo_params([*given, *stems], given)
        guessed: Parameters = {}
        for name, guess in (guesses or {}).items():
            find_entry(name, loaded.parameters | given, loaded.name).set(guessed, guess)
        given |= guessed

        self._entries: list[ParameterEntry] = []  # one for each entry of p
        self.places: dict[str, Any] = {}  # in p, of each of `names` and of each entry
        for name in names:
            self._add(name, find_entry(name, loaded.parameters | given, loaded.name))
        self.titles = [entry.title for entry in self._entries]
        if not self.titles or len(set(self.titles)) < len(self.titles):
            raise InputError("name at least one parameter, and each only once")

        free = {entry.parameter for entry in self._entries}
        self.model = loaded.fixing({name: given[name] for name in given if name not in free})
        self.p = np.array([entry.default for entry in self._entries], dtype=float)
        self.why_differenced = "the model needs a parameter as a plain number"
        self._last = self.p.tobytes(), self.params(self.p)
        self.base = self.model.problem(self._last[1])  # the problem at the base values

    def _add(self, name: str, named: ParameterEntry) -> None:
        entries = named.entries() or [named]
        for entry in entries:
            if entry.default is REQUIRED:
                raise InputError(f"the parameter {entry.title} has no value; give it in params")
            if not isinstance(entry.default, Real) or isinstance(entry.default, bool):
                raise InputError(f"the parameter {entry.title} is no number")
        places = len(self._entries) + np.arange(len(entries))
        self.places |= {entry.title: place for entry, place in zip(entries, places, strict=True)}
        shape = np.shape(named.default) if np.size(named.default) == len(entries) else -1
        self.places[name] = places.reshape(shape)
        self._entries += entries

    # The model itself, on plain numbers.

    def params(self, p: Array) -> Parameters:
        """Return p as keywords of the model."""
        params: Parameters = {}
        for entry, value in zip(self._entries, p.tolist(), strict=True):
            entry.set(params, value)
        return params

    def problem(self, p: Array) -> Problem:
        """Return the problem at p. Use it before asking for the next, which may spoil it."""
        if self._last[0] != p.tobytes():
            params = self.params(p)
            if self.model.problem(params).names != self.base.names:
                raise InputError(f"the variables of {self.base.name} change with {self.titles[0]}")
            self._last = p.tobytes(), params
        return self.model.problem(self._last[1])

    def f_and_bounds(self, x: Array, p: Array) -> Array:
        """Return F, the lower bounds and the upper bounds, end to end: shape (3 n,)."""
        problem = self.problem(p)
        return np.concatenate([problem.values(x[None], {})[0], problem.lower, problem.upper])

    def outputs(self, x: Array, p: Array) -> Array:
        """Return the entries of all outputs, end to end."""
        return np.concatenate([[], *map(np.ravel, self.problem(p).outputs_at(x).values())])

    def steps(self, p: Array) -> Array:
        """Return the step of a difference in each entry of p."""
        return STEP * np.where(p == 0, 1.0, np.maximum(np.abs(p), LEAST_SIZE * np.abs(self.p)))

    def difference(self, function: Function, x: Array, p: Array, dx: Array, k: int) -> Array:
        """Return the slope of `function` as p[k] moves, and x moves with it at the rate dx.

        The difference is central, or one-sided where the model ends. Failing both, it is NaN.
        """
        h, dp = self.steps(p)[k], np.eye(1, len(p), k)[0]
        values: dict[int, Array] = {}
        for side in (-1, 1, 0):
            with suppress(InputError, ValueError, ArithmeticError):
                value = function(x + side * h * dx, p + side * h * dp)
                if not np.isnan(value).any():
                    values[side] = value
            if len(values) == 2:
                (a, at_a), (b, at_b) = values.items()
                return np.asarray((at_b - at_a) / ((b - a) * h))
        return np.asarray(np.nan * function(x, p))

    # Its trace.

    @cached_property
    def trace(self) -> ParameterTrace | None:
        """The trace at the base values, or None if the model cannot be traced."""
        try:
            return self.model.traces.add(self.params(self.p))
        except Untraceable as reason:
            self.why_differenced = str(reason)
            return None

    def trace_at(self, p: Array) -> ParameterTrace | None:
        """Return the trace, if it serves p and its neighbours on both sides."""
        if self.trace is None or not self.trace.has_guards:
            return self.trace
        near = np.array([self._symbols_at(p + side * self.steps(p)) for side in (-1, 0, 1)])
        return self.trace if self.trace.serves(near).all() else None

    def is_smooth(self) -> bool:
        """Whether the trace shows that the model has no kink at the base values."""
        trace = self.trace_at(self.p)
        return trace is not None and not trace.has_kinks

    def source(self, p: Array) -> str:
        """Say where the derivatives at p come from."""
        if self.trace_at(p):
            return EXACT
        return f"differences in the parameters, because {self.why_differenced}"

    @cached_property
    def _symbols(self) -> tuple[Array, Array]:
        """The base values of the trace's symbols, and the place of each entry of p among them.

        They are more than p if only some entries of an indexed parameter are free.
        """

        def symbols_of(p: Array) -> Array:
            return np.array(split_parameters(self.params(p))[1], float)

        places = np.flatnonzero(np.isnan(symbols_of(np.nan * self.p)))
        entries = symbols_of(np.arange(len(self.p), dtype=float))[places]
        return symbols_of(self.p), places[np.argsort(entries)]

    def _symbols_at(self, p: Array) -> Array:
        base, places = self._symbols
        values = base.copy()
        values[places] = p
        return values

    # Derivatives, from the one or the other.

    def evaluator(self, p: Array) -> Evaluator:
        """Return F and its Jacobian in x, at p.

        With a trace, no problem is built, so this evaluator cannot be used to judge a solution.
        """
        trace = self.trace_at(p)
        if trace is None:
            return evaluator(self.problem(p))
        symbols = self._symbols_at(p)
        (lower,), (upper,), _ = trace.bounds_and_starts(symbols[None])

        def values(runs: Array, X: Array, errors: Any) -> Array:
            return trace.values(symbols, X)

        def jacobians(runs: Array, X: Array, F: Array, errors: Any) -> Any:
            return trace.jacobians(symbols, X)

        box = Box(lower, upper, self.base.equations, self.base.scale)
        return Evaluator(self.base, box, values, values, jacobians, True, EXACT)

    def slopes(self, x: Array, p: Array) -> Array:
        """Return the derivatives in p of F, the lower bounds and the upper bounds: (3, n, k)."""
        if self.trace_at(p) is None:
            columns = [self.difference(self.f_and_bounds, x, p, 0 * x, k) for k in range(len(p))]
            slopes = np.stack(columns, axis=-1)
        else:
            matrix = self._traced_slopes(self._symbols_at(p), x)
            slopes = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
        slopes = slopes.reshape(3, len(x), len(p))
        slopes[1:] = np.nan_to_num(slopes[1:], posinf=0, neginf=0)  # an absent bound does not move
        return slopes

    @cached_property
    def _traced_slopes(self) -> Callable[[Array, Array], Any]:
        trace = self.trace
        assert trace is not None
        numbers = np.concatenate([trace.f, trace.lower, trace.upper])
        return trace.derivative(numbers, trace.p[self._symbols[1]])

    def traced_with_outputs(self, p: Array, outputs: Outputs) -> tuple[Function, Function] | None:
        """Return two functions of x and p, or None if no trace serves p or covers the outputs.

        The first gives F, the bounds and those outputs that are named in `outputs`, end to end.
        The second gives their Jacobian, whose columns are x and then p.
        """
        trace = self.trace_at(p)
        if trace is None:
            return None
        try:
            entries = [trace.outputs[name].ravel() for name in outputs]
        except (Untraceable, KeyError) as reason:
            self.why_differenced = f"of its outputs, {reason}"
            return None
        numbers = np.concatenate([trace.f, trace.lower, trace.upper, *entries])
        values = trace.function(numbers)
        jacobian = trace.derivative(numbers, np.append(trace.x, trace.p[self._symbols[1]]))
        return (
            lambda x, p: values(self._symbols_at(p), x),
            lambda x, p: jacobian(self._symbols_at(p), x),
        )
