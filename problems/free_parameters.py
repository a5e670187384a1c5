"""Derivatives of a model in some of its parameters, which are gathered in a vector p.

`sensitivity`, `calibrate` and `follow` see F, the bounds and the outputs as functions of x and p.
Their derivatives come from the model's trace wherever that serves. Elsewhere they are differences
of problems that are built anew.

A trace is only a guess. So before a number is reported, `confirm` compares the derivatives behind
it with differences of the model itself. A source that is refuted gives way to differences for good.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import chain
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from problems.arrays import Array
from problems.bounds import Box
from problems.calls import DOUBLE, LowRank
from problems.errors import InputError
from problems.evaluation.differences import Differences
from problems.evaluation.evaluator import Evaluator, differenced, evaluator, sample
from problems.evaluation.tracing.tape import Untraceable
from problems.loading import load_model
from problems.measured_slopes import MeasuredSlopes, measure_slopes
from problems.outputs import Outputs
from problems.parameter_trace import EXACT, ParameterTrace, tape_inputs
from problems.parameters import ParameterEntry, Parameters, find_entry, split_parameters
from problems.parametric_model import REQUIRED
from problems.problem import Problem
from problems.sampling import scatter

STEP = 1e-5  # of a central difference, relative to the parameter: about the cube root of epsilon
LEAST_SIZE = 1e-3  # of its base value: a parameter that comes nearer to 0 keeps a step of this size
EVERY_COLUMN = 20  # variables; with more, the Jacobian is confirmed in groups of columns
GROUPS = 4  # of those
SAME_VALUE = 1e-7  # of its terms: a traced value that is further from the model's own is wrong
REFUTED = "the trace disagrees with differences of the model"

Function = Callable[[Array, Array], Any]  # of x and p


class Line(NamedTuple):
    """A direction from one point, and the slopes along it of F, the bounds and the outputs."""

    dx: Array
    dp: Array
    measured: MeasuredSlopes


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
        given = loaded.resolved(given)
        guessed = {
            find_entry(name, loaded.all_values(given), loaded.name).title: guess
            for name, guess in (guesses or {}).items()
        }
        given |= loaded.fixing(given).resolved(guessed)

        self._entries: list[ParameterEntry] = []  # one for each entry of p
        self.places: dict[str, Any] = {}  # in p, of each of `names` and of each entry
        for name in names:
            self._add(name, find_entry(name, loaded.all_values(given), loaded.name))
        self.titles = [entry.title for entry in self._entries]
        if not self.titles or len(set(self.titles)) < len(self.titles):
            raise InputError("name at least one parameter, and each only once")

        free = {entry.parameter for entry in self._entries}
        self.model = loaded.fixing({name: given[name] for name in given if name not in free})
        self.p = np.array([entry.default for entry in self._entries], dtype=float)
        self.why_differenced = "the model needs a parameter as a plain number"
        self._why_outputs_differenced = ""
        self._is_jacobian_refuted = False  # that in x, from the problem's own trace or `jacobian`
        self._jacobians: dict[tuple[bytes, bytes], Any] = {}  # by their rows and columns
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

    def values(self, x: Array, p: Array, outputs: Outputs) -> Array:
        """Return F, the bounds and these outputs, end to end, with NaN where the model fails."""
        n = len(x)
        values = np.full(3 * n + sum(map(np.size, outputs.values())), np.nan)
        with suppress(Exception):  # the user's code raises what it likes outside its domain
            values[: 3 * n] = self.f_and_bounds(x, p)
            if outputs:
                found = self.problem(p).outputs_at(x)
                values[3 * n :] = np.concatenate([np.ravel(found[name]) for name in outputs])
        return values

    def steps(self, p: Array) -> Array:
        """Return the step of a difference in each entry of p."""
        return STEP * np.where(p == 0, 1.0, np.maximum(np.abs(p), LEAST_SIZE * np.abs(self.p)))

    def _difference(self, x: Array, p: Array, k: int) -> Array:
        """Return the slopes of F and the bounds in p[k], with as few builds as will do.

        The difference is central, or one-sided where the model ends. Failing both, it is NaN.
        """
        h, dp = self.steps(p)[k], np.eye(1, len(p), k)[0]
        values: dict[int, Array] = {}
        for side in (-1, 1, 0):
            with suppress(InputError, ValueError, ArithmeticError):
                value = self.f_and_bounds(x, p + side * h * dp)
                if not np.isnan(value).any():
                    values[side] = value
            if len(values) == 2:
                (a, at_a), (b, at_b) = values.items()
                return np.asarray((at_b - at_a) / ((b - a) * h))
        return np.full(3 * len(x), np.nan)

    @cached_property
    def precision(self) -> float:
        """The machine epsilon of the model's values."""
        return DOUBLE if self.trace else sample(self.problem(self.p)).precision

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

    def source(self, p: Array) -> str:
        """Say where the derivatives at p come from."""
        if self._is_jacobian_refuted:
            return f"differences in the variables and parameters, because {self.why_differenced}"
        if not self.trace_at(p):
            return f"differences in the parameters, because {self.why_differenced}"
        if self._why_outputs_differenced:
            return f"{EXACT}; the outputs are differenced, because {self._why_outputs_differenced}"
        return EXACT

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
            problem = self.problem(p)
            if not self._is_jacobian_refuted:
                return evaluator(problem)

            def own(runs: Array, X: Array, errors: Any) -> Array:
                return problem.values(X, errors)

            return differenced(problem, problem.box(), own, self.why_differenced)
        symbols = self._symbols_at(p)
        (lower,), (upper,), _ = trace.bounds_and_starts(symbols[None])

        def values(runs: Array, X: Array, errors: Any) -> Array:
            return trace.values(symbols, X)

        def jacobians(runs: Array, X: Array, F: Array, errors: Any) -> Any:
            return trace.jacobians(symbols, X)

        box = Box(lower, upper, self.base.equations, self.base.scale)
        return Evaluator(self.base, box, values, values, jacobians, True, EXACT)

    def slopes(self, x: Array, p: Array, careful: bool = False) -> Array:
        """Return the derivatives in p of F, the lower bounds and the upper bounds: (3, n, k).

        If they are differences, `careful` ones take three times the builds, and lose fewer digits.
        """
        trace = self.trace_at(p)
        if trace is not None:
            J = self._jacobian(_f_and_bounds(trace), trace.p[self._symbols[1]])(x, p)
            columns = [times(J, dp) for dp in np.eye(len(p))]
        elif careful:
            point = ModelPoint(self, x, p, Outputs())
            columns = [point.line(0 * x, dp).measured.slope for dp in np.eye(len(p))]
        else:
            columns = [self._difference(x, p, k) for k in range(len(p))]
        slopes = np.stack(columns, axis=-1).reshape(3, len(x), len(p))
        slopes[1:][~np.isfinite(slopes[1:])] = 0.0  # an absent bound does not move
        return slopes

    def traced(
        self, p: Array, outputs: Outputs, only_outputs: bool = False
    ) -> tuple[Function, Function] | None:
        """Return two functions of x and p, or None if no trace serves p or covers the outputs.

        The first gives what `values` does, or only its outputs. The second gives their Jacobian,
        which is dense, sparse or a `LowRank`. Its columns are x and then p.
        """
        trace = self.trace_at(p)
        if trace is None or (outputs and self._why_outputs_differenced):
            return None
        try:
            entries = [trace.outputs[name].ravel() for name in outputs]
            nodes = np.concatenate(entries if only_outputs else [_f_and_bounds(trace), *entries])
            jacobian = self._jacobian(nodes, np.append(trace.x, trace.p[self._symbols[1]]))
        except (Untraceable, KeyError) as reason:
            self._why_outputs_differenced = str(reason)
            return None
        values = trace.function(nodes)
        return lambda x, p: values(self._symbols_at(p), x), jacobian

    def _jacobian(self, nodes: Array, inputs: Array) -> Function:
        """Return the Jacobian of some of the trace's nodes in some of its inputs."""
        from problems.evaluation.tracing.jacobian import Jacobian  # SciPy is slow to import

        assert self.trace is not None
        key = nodes.tobytes(), inputs.tobytes()
        if key not in self._jacobians:
            self._jacobians[key] = Jacobian(self.trace.tape, nodes, inputs)
        jacobian = self._jacobians[key]
        return lambda x, p: jacobian(tape_inputs(self._symbols_at(p), x[None]))[0]

    # Confirming them.

    def confirm(
        self, x: Array, p: Array, outputs: Outputs | None = None, lines: Sequence[Line] = ()
    ) -> bool:
        """Whether the model bears out what `evaluator`, `slopes` and `traced` give at this point.

        If not, they give differences from now on, and whatever was derived from them must be done
        again. They are compared in x, and along `lines`: by default, one that moves all of p.
        """
        point = ModelPoint(self, x, p, outputs or Outputs())
        n, prepared = len(x), self.evaluator(p)
        if isinstance(prepared.jacobians, Differences):
            return True
        run = np.zeros(1, dtype=int)
        f = prepared.values(run, x[None], {})
        (J,) = prepared.jacobians(run, x[None], f, {})
        if J is None:  # the user's `jacobian` failed
            J = np.full((n, n), np.nan)

        is_traced = self.trace_at(p) is not None
        if is_traced:
            slopes = self.slopes(x, p).reshape(3 * n, -1)
            lines = lines or [point.joint_line(np.zeros((len(p), n)))]
        else:  # only the Jacobian in x is in question
            slopes = np.zeros((3 * n, len(p)))
            lines = [point.line(line.dx, 0 * p) for line in lines if line.dx.any()]
        traced = self.traced(p, point.outputs, only_outputs=True) if outputs else None
        of_outputs = traced[1](x, p) if traced else None

        values = point.values.copy()
        values[:n] = f[0]
        if traced:
            values[3 * n :] = traced[0](x, p)
        wrong = np.abs(values - point.values) > SAME_VALUE * point.terms
        for dx, dp, measured in chain(lines, point.lines_in_x()):
            claimed = measured.slope.copy()
            claimed[: 3 * n] = times(slopes, dp)
            claimed[:n] += times(J, dx)
            if traced:
                claimed[3 * n :] = times(of_outputs, np.append(dx, dp))
            wrong |= measured.refute(claimed)
        if not traced:
            wrong = wrong[: 3 * n]

        if wrong[: 3 * n].any():
            if is_traced:
                self.trace, self.why_differenced = None, REFUTED
            else:
                self._is_jacobian_refuted = True
                given = "the model's jacobian disagrees with differences of F"
                self.why_differenced = given if self.base.jacobian else REFUTED
        elif wrong.any():
            self._why_outputs_differenced = REFUTED
        self.problem(p)  # a model may keep its parameters in data that its problems share
        return not wrong.any()


class ModelPoint:
    """The model's own `values` at one x and p, and the measurement of their slopes there."""

    def __init__(self, free: FreeParameters, x: Array, p: Array, outputs: Outputs) -> None:
        self.free, self.x, self.p, self.outputs = free, x, p, outputs
        self.values = free.values(x, p, outputs)
        problem = free.problem(p)
        room = np.maximum(np.minimum(x - problem.lower, problem.upper - x), 0)
        start = np.abs(problem.starts[0])
        self.sizes = np.maximum(np.abs(x), LEAST_SIZE * np.where(start > 0, start, 1))
        self._reach = np.minimum(self.sizes, room)  # so that moves in x alone stay within bounds

        # A value near 0 may be a difference of large terms. Its change with x shows their size.
        self.terms = np.abs(self.values)
        for shares in 2 * scatter(4 * len(x)).reshape(4, -1) - 0.8:
            moved = free.values(x + STEP * shares * self._reach, p, outputs)
            self.terms = np.fmax(self.terms, 4 * np.abs(moved - self.values) / STEP)

    def line(self, dx: Array, dp: Array, longest: float = np.inf) -> Line:
        """Measure the slopes as x and p move together at these rates, which are not all 0.

        The shortest step is a small part of each size, and at most `longest`.
        """

        def along(t: float) -> Array:
            return self.free.values(self.x + t * dx, self.p + t * dp, self.outputs)

        step = min(self._step(dx, dp), longest)
        measured = measure_slopes(along, self.values, step, self.terms, self.free.precision)
        return Line(dx, dp, measured)

    def joint_line(self, moves: Array) -> Line:
        """Measure along one line for all parameters, where x moves with p[k] at the rate moves[k].

        Each takes an irregular share of its own step, so that errors and kinks do not cancel.
        """
        steps = [self._step(dx, dp) for dx, dp in zip(moves, np.eye(len(self.p)), strict=True)]
        dp = np.array(steps) * (1 + scatter(len(self.p)))
        return self.line(dp @ moves, dp)

    def _step(self, dx: Array, dp: Array) -> float:
        rates = np.append(dx / (STEP * self.sizes), dp / self.free.steps(self.p))
        return float(1 / np.abs(rates).max())

    def lines_in_x(self) -> Iterator[Line]:
        """Yield lines that between them move every variable that is off its bounds."""
        movable = np.flatnonzero(self._reach > LEAST_SIZE * np.abs(self.x))
        shares = 0.5 + scatter(len(self.x)) / 2
        count = len(movable) if len(movable) <= EVERY_COLUMN else GROUPS
        for first in range(count):
            group, dx = movable[first::count], np.zeros(len(self.x))
            dx[group] = (shares * self._reach)[group]
            yield self.line(dx, 0 * self.p, longest=STEP)


def times(J: Any, v: Array) -> Array:
    """Return J v for a Jacobian of any form. A column counts for nothing if its entry of v is 0.

    So the infinite slope of sqrt(q) does no harm while q stays at 0.
    """
    if isinstance(J, LowRank):
        return times(J.S, v) + times(J.U, times(J.V, v))
    product = J @ v
    if np.isfinite(product).all():
        return np.asarray(product)
    moving = np.flatnonzero(v)
    return np.asarray((J if isinstance(J, np.ndarray) else J.tocsr())[:, moving] @ v[moving])


def _f_and_bounds(trace: ParameterTrace) -> Array:
    return np.concatenate([trace.f, trace.lower, trace.upper])
