"""Tracing a problem's F: record it, check the record against F, and choose how to run it."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.calls import SPARSE_FROM, Jacobians
from problems.evaluation.tracing.array import nodes_of, wrap
from problems.evaluation.tracing.leftovers import remove_stand_ins
from problems.evaluation.tracing.program import Program
from problems.evaluation.tracing.rebinding import rebound
from problems.evaluation.tracing.tape import (
    NONLINEAR,
    SHARED_UPDATE,
    TOO_LARGE,
    Tape,
    Untraceable,
    degrees,
    is_step_function,
)
from problems.problem import Problem
from problems.sampling import probes, scatter
from problems.tracebacks import describe

# A tape runs in NumPy if it has this many scalar operations in all, and this many for each step.
# With fewer, the cost of NumPy's calls outweighs that of building CasADi's expressions.
MANY, WIDE = 2000, 30
MAX_SCALARS = 5_000_000  # operations that CasADi is given
MAX_WORK = 3e8  # scalar operations times CasADi's sweeps; beyond this, differences are quicker
# A step costs as much to trace as to run some hundreds of times, and a solve by differences runs it
# some tens of times for each variable.
STEPS_PER_VARIABLE, MIN_STEPS = 2000, 10_000
# The trace and F may differ by rounding: this part of a row's value, and this part of its terms.
VALUE_TOLERANCE, TERM_TOLERANCE = 1e-9, 1e-11
NUDGE = 1e-3  # the relative change of x that shows the size of a row's terms
KEPT_TRACES, MAX_KEPT_NUMBERS = 4, 20_000  # how many are kept for later solves, and how large


@contextmanager
def giving_way() -> Iterator[None]:
    """Turn any exception into Untraceable: the model can still be solved by differences."""
    try:
        yield
    except Untraceable:
        raise
    except (Exception, SystemExit) as error:
        raise Untraceable(f"tracing F met {describe(error)}") from None


class Trace:
    """The nodes f of a finished tape as a function, and their Jacobian in the inputs x.

    `values` and `jacobian` take a batch of all the tape's inputs, shape (runs, inputs). Those are
    x, and any parameters. Each is built on first use, and `jacobian` may then raise Untraceable.
    """

    def __init__(self, tape: Tape, f: Array, x: Array) -> None:
        self.tape, self.f, self.x = tape, f, x
        tape.max_steps = np.inf  # the limit was for F, not for its derivatives
        self._steps = [step for step in tape.steps if not step.is_replaced]
        self.operations = sum(step.operations() for step in self._steps)
        self.in_arrays = self._suits_arrays()
        if not self.in_arrays and self.operations > MAX_SCALARS:
            raise Untraceable(f"F has more than {MAX_SCALARS:,} operations")

    def _suits_arrays(self) -> bool:
        return self.operations >= max(MANY, WIDE * len(self._steps))

    def linear_rows(self) -> Array:
        """Return a mask of the rows that have constant slopes in x, and no jump."""
        return self._linear_rows.copy()

    def is_linear(self) -> bool:
        return bool(self._linear_rows.all())

    @cached_property
    def _linear_rows(self) -> Array:
        return degrees(self.tape, self.f, self.x) < NONLINEAR

    @cached_property
    @giving_way()
    def values(self) -> Callable[[Array], Array]:
        if self.in_arrays:
            return Program(self.tape, self.f)
        from problems.evaluation.tracing.compiled import CompiledFunction  # imports CasADi

        inputs, _, f = self._expressions
        return CompiledFunction(inputs, f)

    @cached_property
    @giving_way()
    def jacobian(self) -> Callable[[Array], Jacobians]:
        if self.in_arrays:
            from problems.evaluation.tracing.jacobian import Jacobian  # imports SciPy

            return Jacobian(self.tape, self.f, self.x)
        from problems.evaluation.tracing.compiled import CompiledJacobian, long_rows

        inputs, x, f = self._expressions
        if len(self.x) >= SPARSE_FROM and self.operations * long_rows(x, f)[1] > MAX_WORK:
            raise Untraceable(TOO_LARGE)
        return CompiledJacobian(inputs, x, f)

    @cached_property
    def _expressions(self) -> list[Any]:
        from problems.evaluation.tracing.compiled import expressions

        return expressions(self.tape, self.tape.inputs(), self.x, self.f)


def trace(problem: Problem) -> Trace:
    """Trace F with the data that it reads now. Raises Untraceable with the reason."""
    points = probes(problem, decades=0.3)
    # F runs on numbers first, so that whatever it sets up on its first call holds no stand-in.
    own = problem.values(points, {})
    try:
        return _checked_trace(problem, points, own, rebind=True)
    except Untraceable as first:
        try:  # F may use the result of np.zeros as plain data, which a stand-in cannot be
            return _checked_trace(problem, points, own, rebind=False)
        except Untraceable:
            raise first from None


@giving_way()
def _checked_trace(problem: Problem, points: Array, own: Array, rebind: bool) -> Trace:
    tape = new_tape(problem.n)
    x = tape.input((problem.n,))
    with recording(tape, points[0], problem.F, problem.outputs):
        f = record(problem, rebound(problem.F, tape) if rebind else problem.F, tape, x)
    traced = _earlier_if_equal(Trace(tape, f, x))
    if not agrees(traced.values, points, own):
        raise Untraceable("the trace disagrees with F")
    return traced


def _earlier_if_equal(traced: Trace) -> Trace:
    """Return a recent trace that is equal to this one, or else keep this one and return it.

    Compiling costs ten times as much as recording. F is recorded for every solve, since its data
    may have changed, and so the compiled functions are used again only if they would be the same.
    """
    if traced.in_arrays or traced.operations + traced.tape.count > MAX_KEPT_NUMBERS:
        return traced
    equal = _traces_with(traced.tape.contents(), traced.f.tobytes())
    if not equal:
        equal.append(traced)
    return equal[0]


@lru_cache(maxsize=KEPT_TRACES)
def _traces_with(contents: tuple[Any, ...], f: bytes) -> list[Trace]:
    return []


def new_tape(n: int) -> Tape:
    """Return a tape that takes as many steps as are worth tracing for n variables."""
    return Tape(max(STEPS_PER_VARIABLE * n, MIN_STEPS))


@contextmanager
def recording(tape: Tape, inputs: Array, *functions: Any) -> Iterator[None]:
    """Run the user's code on stand-ins, and turn any exception into Untraceable.

    Afterwards, a stand-in that these functions have kept becomes its value at `inputs`.
    """
    try:
        with giving_way(), _without_warnings():
            yield
    except Untraceable as reason:
        tape.refuse(str(reason))
    finally:
        tape.ended_at = inputs
    with giving_way():
        remove_stand_ins(*functions)
    if tape.stale_arrays:
        tape.stale_arrays.clear()
        tape.refuse(SHARED_UPDATE)
    if tape.refusal:
        raise Untraceable(tape.refusal)


def record(problem: Problem, F: Callable[..., Any], tape: Tape, x: Array) -> Array:
    """Call F on a stand-in for the nodes x, and return the n nodes of its value."""
    argument = wrap(tape, np.array(x, ndmin=2 if problem.vectorized else 1))
    value = problem.ordered_value(F(argument))
    parts = value if isinstance(value, list | tuple) else [value]
    f = np.concatenate([nodes_of(tape, part).ravel() for part in parts])
    if len(f) != problem.n:
        raise tape.refuse("the trace of F has the wrong length")
    if is_step_function(tape, f, x):
        raise tape.refuse("F is a step function, whose exact slopes are 0")
    return f


def agrees(values: Callable[[Array], Array], points: Array, own: Array) -> bool:
    """Whether the traced `values` match F's `own` at these points, wherever F is finite.

    A row that is near 0 may be a difference of large terms. How much it changes with x shows
    their size, and so how much rounding to allow.
    """
    traced = values(points)
    nudged = points * (1 + NUDGE * scatter(points.size).reshape(points.shape))
    change = np.abs(values(np.where(points == 0, NUDGE, nudged)) - traced) / NUDGE
    size = np.nan_to_num(np.abs(own), posinf=0.0)
    allowed = VALUE_TOLERANCE * size + TERM_TOLERANCE * np.fmin(change, size.max(axis=0))
    return bool(((np.abs(traced - own) <= allowed) | ~np.isfinite(own)).all())


@contextmanager
def _without_warnings() -> Iterator[None]:
    """Not `warnings.catch_warnings`, with which threads would restore each other's filters."""
    rule = ("ignore", None, Warning, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, rule)
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(rule)
