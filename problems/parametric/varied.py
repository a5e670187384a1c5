"""A model as a smooth function of x and of a vector p of its parameters.

Derivatives in p come from a trace where that serves, and otherwise from differences of models that
are built anew.
"""

from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext, suppress
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.bounds import Box
from problems.errors import InputError
from problems.evaluation.evaluator import Evaluator, evaluator
from problems.evaluation.tracing.elementwise import JUMPS
from problems.evaluation.tracing.program import Program
from problems.evaluation.tracing.tape import Untraceable
from problems.outputs import Outputs
from problems.parameters import Parameters
from problems.parameters import split_parameters as split_all
from problems.parametric.columns import Column, column_of, entries_of
from problems.parametric.symbolic import Symbolic
from problems.problem import Problem
from problems.sources.loading import REQUIRED, family

STEP = 1e-5  # of a central difference, relative to the parameter, or to 1 if that is 0
KINKED = {"absolute", "maximum", "minimum", "fmax", "fmin", "where", "hypot", "fmod", *JUMPS}
EXACT = "exact, by tracing F and its parameters"


class Varied:
    """`names` are parameters, or entries such as "cost[coal]". An array is all its entries."""

    def __init__(self, model: Any, names: Iterable[str], params: Mapping[str, Any] | None) -> None:
        names, given = list(names), dict(params or {})
        self.family = family(model).knowing([*given, *(n.partition("[")[0] for n in names)], given)
        self.columns: list[Column] = []
        self.places: dict[str, Any] = {}  # in p, of each name and entry
        for name in names:
            whole = column_of(name, self.family, given)
            own = entries_of(whole) or [whole]
            places = len(self.columns) + np.arange(len(own))
            self.places |= {column.title: i for column, i in zip(own, places, strict=True)}
            shape = np.shape(whole.default) if np.size(whole.default) == len(own) else -1
            self.places[name], self.columns = places.reshape(shape), self.columns + own
        for column in self.columns:
            if not isinstance(column.default, Real) or isinstance(column.default, bool):
                lack = (
                    "has no value; give it in params"
                    if column.default is REQUIRED
                    else "is no number"
                )
                raise InputError(f"the parameter {column.title} {lack}")
        self.titles = [column.title for column in self.columns]
        if not self.titles or len(set(self.titles)) < len(self.titles):
            raise InputError("name at least one parameter, and each only once")
        self.fixed = {
            k: v for k, v in given.items() if k not in {c.parameter for c in self.columns}
        }
        self.p = np.array([column.default for column in self.columns], dtype=float)
        self.reason = "the model needs a parameter as a plain number"  # why it is differenced
        self._last: tuple[bytes, Problem] | None = None
        self.base = self.problem(self.p)

    def params(self, p: Array) -> Parameters:
        params: Parameters = {}
        for column, value in zip(self.columns, p.tolist(), strict=True):
            column.set(params, value)
        return params

    def problem(self, p: Array) -> Problem:
        """Use it before the next is built, since a model may keep its parameters in shared data."""
        if self._last is None or self._last[0] != p.tobytes():
            self._last = None
            problem = self.family.build(self.fixed | self.params(p))
            if problem.names != getattr(self, "base", problem).names:
                raise InputError(f"the variables of {problem.name} change with {self.titles[0]}")
            self._last = p.tobytes(), problem
        return self._last[1]

    def surroundings(self) -> Any:
        return (self.family.surroundings or nullcontext)()

    @cached_property
    def symbolic(self) -> Symbolic | None:
        try:
            return Symbolic.of(self.family, self.fixed, self.params(self.p), True)
        except Untraceable as reason:
            self.reason = str(reason)
            return None
        finally:
            self._last = None

    @cached_property
    def _inputs(self) -> tuple[Array, Array]:
        """The trace's numbers, and the place of p among them."""
        first, second = (
            np.array(split_all(self.params(p))[1], float) for p in (self.p * np.nan, self.p)
        )
        marked = np.array(split_all(self.params(1.0 * np.arange(len(self.p))))[1], float)
        places = np.flatnonzero(np.isnan(first))
        return second, places[np.argsort(marked[places])]

    def numbers(self, p: Array) -> Array:
        numbers, places = self._inputs[0].copy(), self._inputs[1]
        numbers[places] = p
        return numbers

    def trace_at(self, p: Array) -> Symbolic | None:
        """The trace, if it holds on both sides of p."""
        if self.symbolic is None or not self.symbolic.tape.guards:
            return self.symbolic
        near = np.array([self.numbers(p + side * self.steps(p)) for side in (-1, 0, 1)])
        return self.symbolic if self.symbolic.serves(near).all() else None

    def smooth(self) -> bool:
        """Whether its trace shows that it has no kinks."""
        traced = self.trace_at(self.p)
        return traced is not None and not any(step.name in KINKED for step in traced.tape.steps)

    def source(self, p: Array) -> str:
        return (
            EXACT if self.trace_at(p) else f"differences in the parameters, because {self.reason}"
        )

    def steps(self, p: Array) -> Array:
        return STEP * np.where(p == 0, 1.0, np.maximum(np.abs(p), 1e-3 * np.abs(self.p)))

    def evaluator(self, p: Array) -> Evaluator:
        """In x alone. Where it is traced, it has no way to the user's own F."""
        if (traced := self.trace_at(p)) is None:
            return evaluator(self.problem(p))
        numbers = self.numbers(p)
        (lower,), (upper,), _ = traced.data(numbers[None])

        def values(rows: Array, X: Array, errors: Any) -> Array:
            return traced.values(traced.at(numbers, X))

        def jacobians(rows: Array, X: Array, F: Array, errors: Any) -> Any:
            return traced.jacobian(traced.at(numbers, X))

        box = Box(lower, upper, self.base.equations, self.base.scale)
        return Evaluator(self.base, box, values, values, jacobians, True, EXACT)

    def data(self, x: Array, p: Array) -> Array:
        """F, the lower bounds and the upper bounds, end to end, from the model itself."""
        problem = self.problem(p)
        return np.concatenate([problem.values(x[None], {})[0], problem.lower, problem.upper])

    def slopes(self, x: Array, p: Array) -> Array:
        """Of F and the two bounds in p, as (3, n, k)."""
        if (traced := self.trace_at(p)) is not None:
            slopes = self._slopes(traced.at(self.numbers(p), x[None]))
            slopes = slopes if isinstance(slopes, np.ndarray) else slopes.toarray()
        else:
            slopes = np.stack([self.along(self.data, x, p, 0 * x, k) for k in range(len(p))], -1)
        slopes = slopes.reshape(3, len(x), len(p))
        slopes[1:] = np.nan_to_num(slopes[1:], posinf=0, neginf=0)  # where there is no bound
        return slopes

    @cached_property
    def _slopes(self) -> Callable[[Array], Any]:
        traced: Any = self.symbolic
        numbers = np.concatenate([traced.trace.f, traced.lower, traced.upper])
        slopes: Callable[[Array], Any] = traced.slopes(numbers, traced.p[self._inputs[1]])
        return slopes

    def along(
        self, function: Callable[[Array, Array], Array], x: Array, p: Array, dx: Array, k: int
    ) -> Array:
        """The slope as parameter k moves, and x by dx with it; one-sided if need be."""
        h, dp, ends = self.steps(p)[k], np.eye(1, len(p), k)[0], dict[int, Array]()
        for side in (-1, 1, 0):
            with suppress(InputError, ValueError, ArithmeticError):
                if (
                    len(ends) < 2
                    and not np.isnan(value := function(x + side * h * dx, p + side * h * dp)).any()
                ):
                    ends[side] = value
        if len(ends) < 2:
            return np.nan * function(x, p)
        (a, first), (b, second) = ends.items()
        return np.asarray((second - first) / ((b - a) * h))

    def outputs(self, x: Array, p: Array) -> Array:
        """End to end, from the model itself."""
        return np.concatenate([[], *map(np.ravel, self.problem(p).outputs_at(x).values())])

    def traced(
        self, p: Array, like: Outputs
    ) -> tuple[Callable[..., Array], Callable[..., Any]] | None:
        """`data` and then `outputs`, and their Jacobian in x and p, as functions of x and p."""
        if (traced := self.trace_at(p)) is None:
            return None
        try:
            outputs = [traced.outputs[name].ravel() for name in like]
        except (Untraceable, KeyError) as reason:
            self.reason = f"of its outputs, {reason}"
            return None
        numbers = np.concatenate([traced.trace.f, traced.lower, traced.upper, *outputs])
        values = Program(traced.tape, numbers)
        slopes = traced.slopes(numbers, np.append(traced.x, traced.p[self._inputs[1]]))
        return (
            lambda x, p: values(traced.at(self.numbers(p), x[None]))[0],
            lambda x, p: slopes(traced.at(self.numbers(p), x[None])),
        )
