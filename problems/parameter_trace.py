"""A trace of a model with its parameters as symbols.

The model is called once, with a symbol for each number p among the values of its parameters. That
gives F(x, p), and the bounds and the starts as functions of p.

Where the model branches on p, or needs it as a plain number, it gets the value at hand, and the
trace keeps that as a *guard*. The trace *serves* every p that passes its guards. Other values need
a trace of their own, so a model keeps several.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from problems import outputs
from problems.arrays import Array, all_true
from problems.evaluation.evaluator import Evaluator
from problems.evaluation.tracing.array import holds_traced, nodes_of, wrap
from problems.evaluation.tracing.program import Program
from problems.evaluation.tracing.rebinding import rebound
from problems.evaluation.tracing.tape import Untraceable
from problems.evaluation.tracing.trace import Trace, agrees, giving_way, new_tape, record, recording
from problems.parameters import Parameters, join_parameters, split_parameters
from problems.problem import Problem
from problems.sampling import probes
from problems.trace_context import TRACER

if TYPE_CHECKING:
    from problems.parametric_model import ParametricModel

EXACT = "exact, by tracing F and its parameters"  # what `derivatives` says of such a trace
ABSENT = {"lower": -np.inf, "upper": np.inf, "x0": np.nan}  # what None means in each of these
BUILDING_STEPS = 50  # the tape allows for building the model as for this many more variables
KEPT = 32  # forms of the parameters, and traces of each form, beyond which some are forgotten


class ParameterTrace:
    """F, the bounds and the starts of a model, in terms of the numbers p in `params`.

    Integers are among those numbers if `integers` is true, and are otherwise constants. With
    `rebind`, the arrays that the model makes can hold symbols. Raises Untraceable with the reason.
    """

    def __init__(
        self, model: "ParametricModel", params: Parameters, integers: bool, rebind: bool
    ) -> None:
        self.problem = problem = model.build(params)  # from plain numbers, at the traced values
        if not problem.trace or not problem.n:
            raise Untraceable("tracing is turned off")
        self._model, self._params, self._integers, self._rebind = model, params, integers, rebind
        self.traced_at = np.array(split_parameters(params, integers)[1], float)
        defaults = {name: model.parameters.get(name) for name in params}
        self._defaults = split_parameters(defaults)[1] if integers else []
        points = probes(problem, decades=0.3)
        own_values = problem.values(points, {})

        self.tape = tape = new_tape(problem.n + BUILDING_STEPS)
        self.p, self.x = tape.input((len(self.traced_at),)), tape.input((problem.n,))
        tape.known = self.p, np.append(self.traced_at, points[0])
        self._symbolic_data: dict[tuple[int, str], Array] = {}
        with self._symbolic_problem(tape.known[1]) as symbolic:
            if symbolic.names != problem.names:
                raise tape.refuse("the model has other variables when it is traced")
            self.f = record(symbolic, rebound(symbolic.F, tape), tape, self.x)
            self.lower = self._on_tape(symbolic, "lower", symbolic.lower)
            self.upper = self._on_tape(symbolic, "upper", symbolic.upper)
            starts = self._on_tape(symbolic, "x0", symbolic.starts)
        self._compile(starts, points, own_values)

    @contextmanager
    def _symbolic_problem(self, inputs: Array) -> Iterator[Problem]:
        """Build the problem from symbols, and record what is then done with it.

        A model may keep its parameters in a global, or in other data that its problems share. So
        this problem is good only until the next build, and a plain build then removes the symbols.
        """
        tape, model = self.tape, self._model
        wrapper = partial(rebound, tape=tape) if self._rebind else None
        try:
            with recording(tape, inputs, self.problem.F, self.problem.outputs), model.building():
                token = TRACER.set(self)
                try:
                    symbols = wrap(tape, self.p.copy())
                    params = join_parameters(self._params, symbols, self._integers)
                    symbolic = model.call(params, wrapper)
                finally:
                    TRACER.reset(token)
                yield symbolic
        finally:
            with giving_way():
                model.build(self._params)

    @giving_way()
    def _compile(self, starts: Array, points: Array, own_values: Array) -> None:
        """Make the functions that evaluate the tape, and check them against the model's own F."""
        tape = self.tape
        trace = Trace(tape, self.f, self.x)
        self._values = trace.values
        if not agrees(lambda X: self.values(self.traced_at, X), points, own_values):
            raise Untraceable("the trace disagrees with F")
        self._jacobians = trace.jacobian
        self.is_linear = trace.is_linear()  # in x
        self._data = Program(tape, np.concatenate([self.lower, self.upper, starts]))
        self._guards = Program(tape, np.array(list(tape.guards), dtype=int))
        self._guard_values = np.array(list(tape.guards.values()))

    @property
    def has_guards(self) -> bool:
        return bool(self.tape.guards)

    def serves(self, P: Array) -> Array:
        """Return a mask of those values of p, shape (B, k), that pass the guards."""
        return (self._guards(P) == self._guard_values).all(axis=1)

    def values(self, p: Array, X: Array) -> Array:
        """Return F at the points X, (B, n). There is one p for all, or one for each."""
        return self._values(tape_inputs(p, X))

    def jacobians(self, p: Array, X: Array) -> Any:
        """Return the Jacobians in x, likewise."""
        return self._jacobians(tape_inputs(p, X))

    def evaluator(self, problem: Problem, p: Array) -> Evaluator:
        """Return the trace at p, as the evaluator of the model's own problem at those values."""
        return Evaluator(
            problem,
            problem.box(),
            lambda runs, X, errors: problem.values(X, errors),
            lambda runs, X, errors: self.values(p, X),
            lambda runs, X, F, errors: self.jacobians(p, X),
            batched=True,
            source=EXACT,
            is_linear=self.is_linear,
            problem_of=lambda run: problem,  # so that the caller hears of a stale trace
        )

    def bounds_and_starts(self, P: Array) -> tuple[Array, Array, Array]:
        """Return the lower and upper bounds, each (B, n), and the starts, (B, starts, n)."""
        values, n = self._data(P), self.problem.n
        return values[:, :n], values[:, n : 2 * n], values[:, 2 * n :].reshape(len(P), -1, n)

    @cached_property
    def reference(self) -> tuple[Array, Problem]:
        """A p, and the traced problem there, to stand for all scenarios where one problem must.

        It is at the defaults if it can be, so that no scenario has any bearing on the others.
        """
        has_defaults = len(self._defaults) == len(self.traced_at)
        p = np.array(self._defaults, float) if has_defaults else 0 * self.traced_at + 1
        (lower,), (upper,), (starts,) = self.bounds_and_starts(p[None])
        own = self.problem
        same_kinds = all_true(bound_kinds(lower, upper) == bound_kinds(own.lower, own.upper))
        if not same_kinds or not np.isfinite(starts).all():
            p, lower, upper, starts = self.traced_at, own.lower, own.upper, own.starts
        return p, own.with_data(lambda X: self.values(p, X), starts, lower, upper)

    @cached_property
    def outputs(self) -> dict[str, Array]:
        """The tape's numbers for each output, traced when first needed. Raises Untraceable."""
        if self.problem.outputs is None:
            return {}
        tape = self.tape
        assert tape.ended_at is not None
        if tape.refusal:  # of an earlier attempt
            raise Untraceable(tape.refusal)
        inputs, tape.ended_at = tape.ended_at, None
        with np.errstate(all="ignore"), self._symbolic_problem(inputs) as symbolic:
            assert symbolic.outputs is not None
            # The guards are already compiled, so the outputs may look at no parameter's value.
            tape.known = self.p[:0], inputs
            with self.problem.surroundings():
                found = rebound(symbolic.outputs, tape)(wrap(tape, self.x.copy()))
            return {name: nodes_of(tape, value) for name, value in outputs.entries(found)}

    def function(self, numbers: Array) -> Callable[[Array, Array], Array]:
        """Return a function of one p and one x that evaluates some of the tape's numbers."""
        program = Program(self.tape, numbers)
        return lambda p, x: program(tape_inputs(p, x[None]))[0]

    # While the model is traced, `Problem` and `Block` hand their bounds and starts to these two.

    def lifted(self, value: Any) -> Any:
        """Return the value as a traced array, or None if it holds no symbol."""
        return wrap(self.tape, nodes_of(self.tape, value)) if holds_traced(value) else None

    def resolved(self, problem: object, key: str, value: Any) -> Any:
        """Keep the symbols in a problem's x0, lower or upper, and return plain numbers for them."""
        if not holds_traced(value):
            return value
        if isinstance(value, list | tuple):
            value = [ABSENT[key] if entry is None else entry for entry in value]
        self._symbolic_data[id(problem), key] = numbers = nodes_of(self.tape, value)
        return Program(self.tape, numbers)(self.traced_at[None]).reshape(numbers.shape)

    def _on_tape(self, problem: Problem, key: str, values: Array) -> Array:
        """Return the tape's numbers for a problem's x0, lower or upper, which has these values."""
        numbers = self._symbolic_data.get((id(problem), key))
        if numbers is None:
            numbers = self.tape.constants(values)
        return np.broadcast_to(numbers, values.shape).ravel()


class TraceCache:
    """The traces of one model, by the form of the parameters: their names, types and shapes."""

    def __init__(self, model: "ParametricModel") -> None:
        self._model = model
        self._traces: dict[Hashable, list[ParameterTrace]] = {}  # the newest first
        self._refusals: dict[Hashable, str] = {}  # why a form cannot be traced

    def find(self, params: Parameters, integers: bool = True) -> ParameterTrace | None:
        """Return a trace that serves these values, or None if there is none yet.

        Raises Untraceable if an attempt to trace values of this form has failed.
        """
        form, numbers = split_parameters(params, integers)
        if (form, integers) in self._refusals:
            raise Untraceable(self._refusals[form, integers])
        for trace in self._traces.get((form, integers), ()):
            if not trace.has_guards or trace.serves(np.array([numbers], float))[0]:
                return trace
        return None

    def add(self, params: Parameters, integers: bool = True) -> ParameterTrace:
        """Trace the model at these values, and keep the trace. Raises Untraceable."""
        key = split_parameters(params, integers)[0], integers
        older = self._traces.get(key, [])
        if len(self._traces) + len(self._refusals) > KEPT:
            self.clear()
        try:
            trace = self._trace(params, integers)
        except Untraceable as reason:
            self._refusals[key] = str(reason)
            raise
        self._traces[key] = [trace, *older[:KEPT]]
        return trace

    def clear(self) -> None:
        self._traces.clear()
        self._refusals.clear()

    def _trace(self, params: Parameters, integers: bool) -> ParameterTrace:
        with np.errstate(all="ignore"):
            with suppress(Untraceable):
                return ParameterTrace(self._model, params, integers, rebind=True)
            # The model may use a new array as plain data, which one that holds symbols cannot be.
            return ParameterTrace(self._model, params, integers, rebind=False)


def tape_inputs(p: Array, X: Array) -> Array:
    """Return p and x side by side, (B, k + n)."""
    k = p.shape[-1]
    inputs = np.empty((len(X), k + X.shape[1]))
    inputs[:, :k], inputs[:, k:] = p, X
    return inputs


def bound_kinds(lower: Array, upper: Array) -> Array:
    """Return a code for the kind of each variable's bounds, and -1 where they admit no point."""
    kind = (lower > -np.inf) + 2 * (upper < np.inf) + 4 * (lower == upper)
    return np.where((lower <= upper) & (lower < np.inf) & (upper > -np.inf), kind, -1)
