"""Tracing a problem's F, and checking the trace against F itself."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.evaluation.calls import SPARSE_FROM, Jacobians
from problems.evaluation.tracing.array import nodes_of, wrap
from problems.evaluation.tracing.program import Program
from problems.evaluation.tracing.rebinding import rebound
from problems.evaluation.tracing.tape import OTHER, Tape, Untraceable, degrees, only_jumps
from problems.problem import Problem
from problems.sampling import probes, scatter
from problems.tracebacks import describe

# A tape with this many scalar operations, in all and for each step, stays in arrays.
MANY, WIDE = 2000, 30
MOST_SCALARS = 5_000_000
MOST_WORK = 3e8  # scalar operations times sweeps; beyond this, differences are quicker
# A step costs as much to trace as to run some hundreds of times, and a solve by differences runs it
# some tens of times for each variable.
STEPS_PER_VARIABLE, LEAST_STEPS = 2000, 10_000
NUDGE = 1e-3


class Trace:
    """The nodes f of a tape, as functions of all its inputs, of which x are the variables."""

    def __init__(self, tape: Tape, f: Array, x: Array) -> None:
        self.tape, self.f, self.x, tape.most_steps = tape, f, x, np.inf
        self.operations = sum(step.operations() for step in tape.steps)
        self.in_arrays = self.operations >= max(MANY, WIDE * len(tape.steps))
        if self.in_arrays:
            self.values: Callable[[Array], Array] = Program(tape, f)
            return
        from problems.evaluation.tracing.compiled import (
            CompiledFunction,  # CasADi is slow to import
            expressions,
        )

        if self.operations > MOST_SCALARS:
            raise Untraceable(f"F has more than {MOST_SCALARS:,} operations")
        self._symbols = inputs, _, values = expressions(tape, tape.inputs(), x, f)
        self.values = CompiledFunction(inputs, values)

    def is_linear(self) -> bool:
        return bool((degrees(self.tape, self.f, self.x) < OTHER).all())

    @cached_property
    def jacobian(self) -> Callable[[Array], Jacobians]:
        if self.in_arrays:
            from problems.evaluation.tracing.jacobian import Jacobian  # SciPy is slow to import

            ended_at, self.tape.ended_at = self.tape.ended_at, None
            try:
                return Jacobian(self.tape, self.f, self.x)
            finally:
                self.tape.ended_at = ended_at
        from problems.evaluation.tracing.compiled import CompiledJacobian, long_rows

        inputs, x, f = self._symbols
        if len(self.x) >= SPARSE_FROM and self.operations * long_rows(x, f)[1] > MOST_WORK:
            raise Untraceable("F is too large and dense for symbolic derivatives")
        return CompiledJacobian(x, f, inputs=inputs)


def new_tape(n: int) -> Tape:
    return Tape(max(STEPS_PER_VARIABLE * n, LEAST_STEPS))


def trace(problem: Problem) -> Trace:
    """F as it behaves now. This, or the trace's `jacobian`, raises Untraceable with the reason."""
    points = probes(problem, decades=0.3)
    own = problem.values(points, {})  # first, so that what F sets up on its first call is nodes
    try:
        return _trace(problem, lambda tape: rebound(problem.F, tape), points, own)
    except Untraceable as first:
        try:  # F may use a new array as plain data, which a stand-in cannot be
            return _trace(problem, lambda tape: problem.F, points, own)
        except Untraceable:
            raise first from None


def _trace(problem: Problem, function: Callable[[Tape], Any], points: Array, own: Array) -> Trace:
    tape = new_tape(problem.n)
    x = tape.input((problem.n,))
    with recording(tape, points[0]):
        f = record(problem, function(tape), tape, x)
    traced = Trace(tape, f, x)
    if not agrees(traced.values, points, own):
        raise Untraceable("the trace disagrees with F")
    return traced


@contextmanager
def recording(tape: Tape, inputs: Array) -> Iterator[None]:
    """Any exception in the user's code becomes Untraceable. Symbols then stand for `inputs`."""
    try:
        with _quiet():
            yield
    except (Exception, SystemExit) as error:
        raise Untraceable(tape.refusal or f"tracing F met {describe(error)}") from None
    finally:
        tape.ended_at = inputs
    if tape.refusal:
        raise Untraceable(tape.refusal)


def record(problem: Problem, F: Callable[..., Any], tape: Tape, x: Array) -> Array:
    """The nodes of F's value at x."""
    value = problem.ordered_value(F(wrap(tape, np.array(x, ndmin=1 + problem.vectorized))))
    parts = value if isinstance(value, list | tuple) else [value]
    f = np.concatenate([nodes_of(tape, part).ravel() for part in parts])
    if len(f) != problem.n:
        raise tape.refuse("the trace of F has the wrong length")
    if only_jumps(tape, f, x):
        raise tape.refuse("F is a step function, whose exact slopes are 0")
    return f


def agrees(values: Callable[[Array], Array], points: Array, own: Array) -> bool:
    """Whether the trace is F, but for rounding relative to each value and to its terms there."""
    traced = values(points)
    nudged = points * (1 + NUDGE * scatter(points.size).reshape(points.shape))
    change = np.abs(values(np.where(points == 0, NUDGE, nudged)) - traced) / NUDGE
    size = np.nan_to_num(np.abs(own), posinf=0.0)
    close = np.abs(traced - own) <= 1e-9 * size + 1e-11 * np.fmin(change, size.max(axis=0))
    return bool((close | ~np.isfinite(own)).all())


@contextmanager
def _quiet() -> Iterator[None]:
    """Without warnings. With `catch_warnings`, threads would restore each other's filters."""
    filters: Any = warnings.filters
    filters.insert(0, rule := ("ignore", None, Warning, None, 0))
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(rule)
