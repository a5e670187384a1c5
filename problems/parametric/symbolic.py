"""One trace of a model with its parameters as symbols: F(x, p), and the bounds and starts in p.

Where the model branches on p, or needs it as a plain number, it gets the value at hand, and the
trace keeps that as a *guard*. The trace then serves every p that passes its guards.
"""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import cached_property
from typing import Any

import numpy as np

from problems import outputs
from problems.arrays import Array
from problems.evaluation.calls import LowRank
from problems.evaluation.tracing.array import holds_traced, wrap
from problems.evaluation.tracing.array import nodes_of as numbers_of
from problems.evaluation.tracing.program import Program
from problems.evaluation.tracing.rebinding import rebound
from problems.evaluation.tracing.tape import Untraceable
from problems.evaluation.tracing.trace import Trace, agrees, new_tape, record, recording
from problems.parameters import Parameters
from problems.parameters import join_parameters as joined_all
from problems.parameters import split_parameters as split_all
from problems.problem import Problem
from problems.sampling import probes
from problems.sources.loading import Family
from problems.trace_context import TRACER

ABSENT = {"lower": -np.inf, "upper": np.inf, "x0": np.nan}
BUILDING_STEPS = 50  # times the usual limit for one variable


class Symbolic:
    """Its functions take rows of p, or rows of p and then x. Raises Untraceable."""

    def __init__(
        self, family: Family, fixed: Parameters, varied: Parameters, whole: bool, rebind: bool
    ) -> None:
        self.problem = problem = family.build(fixed | varied)  # at the values that were traced
        if not problem.trace or not problem.n:
            raise Untraceable("tracing is turned off")
        self.like, self.whole, self.point = (
            varied,
            whole,
            np.array(split_all(varied, whole)[1], float),
        )
        self.anchor = self.point  # the p that stands for all, where one must
        points = probes(problem, decades=0.3)
        own = problem.values(points, {})
        self.tape = tape = new_tape(problem.n + BUILDING_STEPS)
        self.p, self.x = tape.input((len(self.point),)), tape.input((problem.n,))
        tape.known = self.p, np.append(self.point, points[0])
        self._kept: dict[tuple[int, str], Array] = {}
        with recording(tape, tape.known[1]), (family.surroundings or nullcontext)():
            token = TRACER.set(self)
            try:
                params = fixed | joined_all(varied, wrap(tape, self.p.copy()), whole)
                traced = family.make(params, (lambda f: rebound(f, tape)) if rebind else None)
            finally:
                TRACER.reset(token)
            if traced.names != problem.names:
                raise tape.refuse("the model has other variables when it is traced")
            f = record(traced, rebound(traced.F, tape), tape, self.x)
            self.lower, self.upper = (self._numbers(traced, key) for key in ("lower", "upper"))
            self.starts = self._numbers(traced, "x0")
        self._traced, self.trace = traced, Trace(tape, f, self.x)
        if not agrees(lambda X: self.trace.values(self.at(self.point, X)), points, own):
            raise Untraceable("the trace disagrees with F")
        self.values, self.jacobian = self.trace.values, self.trace.jacobian
        self.straight = self.trace.is_linear()
        self._data = Program(tape, np.concatenate([self.lower, self.upper, self.starts]))
        self._guards = Program(tape, np.array(list(tape.guards), dtype=int))
        self._expected = np.array(list(tape.guards.values()))

    @staticmethod
    def of(family: Family, fixed: Parameters, varied: Parameters, whole: bool) -> "Symbolic":
        """The model may use a new array as plain data, which a stand-in cannot be."""
        with np.errstate(all="ignore"):
            with suppress(Untraceable):
                return Symbolic(family, fixed, varied, whole, rebind=True)
            return Symbolic(family, fixed, varied, whole, rebind=False)

    @staticmethod
    def at(p: Array, X: Array) -> Array:
        """The inputs for these points, with one p or one for each."""
        inputs = np.empty((len(X), p.shape[-1] + X.shape[1]))
        inputs[:, : p.shape[-1]], inputs[:, p.shape[-1] :] = p, X
        return inputs

    def serves(self, P: Array) -> Array:
        return (self._guards(P) == self._expected).all(axis=1)

    def data(self, P: Array) -> tuple[Array, Array, Array]:
        """The lower and upper bounds, (B, n), and the starts, (B, k, n)."""
        values, n = self._data(P), self.problem.n
        return values[:, :n], values[:, n : 2 * n], values[:, 2 * n :].reshape(len(P), -1, n)

    @cached_property
    def outputs(self) -> dict[str, Array]:
        """The numbers of each output. Raises Untraceable."""
        tape, problem = self.tape, self._traced
        if problem.outputs is None:
            return {}
        assert tape.ended_at is not None
        inputs, tape.ended_at = tape.ended_at, None
        with recording(tape, inputs), self.problem.surroundings(), np.errstate(all="ignore"):
            found = rebound(problem.outputs, tape)(wrap(tape, self.x.copy()))
            return {name: numbers_of(tape, value) for name, value in outputs.entries(found)}

    def slopes(self, numbers: Array, inputs: Array) -> Callable[[Array], Any]:
        """The Jacobian of some of the tape's numbers in some of its inputs, at one row of all."""
        from problems.evaluation.tracing.jacobian import Jacobian

        ended_at, self.tape.ended_at = self.tape.ended_at, None
        try:
            jacobian = Jacobian(self.tape, numbers, inputs)
        finally:
            self.tape.ended_at = ended_at

        def at(row: Array) -> Any:
            (J,) = jacobian(row)
            return J.S + J.U @ J.V if isinstance(J, LowRank) else J

        return at

    def lifted(self, value: Any) -> Any:
        return wrap(self.tape, numbers_of(self.tape, value)) if holds_traced(value) else None

    def resolved(self, problem: object, key: str, value: Any) -> Any:
        if not holds_traced(value):
            return value
        if isinstance(value, list | tuple):
            value = [ABSENT[key] if entry is None else entry for entry in value]
        self._kept[id(problem), key] = numbers = numbers_of(self.tape, value)
        return Program(self.tape, numbers)(self.point[None]).reshape(numbers.shape)

    def _numbers(self, problem: Problem, key: str) -> Array:
        values = problem.starts if key == "x0" else getattr(problem, key)
        kept = self._kept.get((id(problem), key))
        return np.broadcast_to(
            self.tape.constants(values) if kept is None else kept, values.shape
        ).ravel()
