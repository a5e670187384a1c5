"""Tracing a problem's F, and checking the trace against F itself."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import casadi as ca
import numpy as np

import problems.derivatives.tracing.functions  # noqa: F401  (registers NumPy's functions)
from problems.arrays import Array
from problems.calls import SPARSE_FROM
from problems.derivatives.compiled import Batched, Derivative, long_rows
from problems.derivatives.tracing.array import numbers_of, wrap
from problems.derivatives.tracing.rebinding import rebound
from problems.derivatives.tracing.tape import Tape, Untraceable
from problems.origins import describe
from problems.problem import Problem
from problems.sampling import probes, scatter

MAX_WORK = 3e8  # operations times sweeps; beyond this, differencing is quicker than differentiating
NUDGE = 1e-3


def trace(problem: Problem) -> tuple[Batched, Derivative]:
    """F and its Jacobian, as F behaves now. Raises Untraceable, with the reason."""
    points = probes(problem, decades=0.3)
    own = problem.values(points, {})  # first, so that what F sets up on its first call is numbers
    try:
        return _trace(problem, lambda tape: rebound(problem.F, tape), points, own)
    except Untraceable as first:
        try:  # F may use a new array as plain data, which a stand-in cannot be
            return _trace(problem, lambda tape: problem.F, points, own)
        except Untraceable:
            raise first from None


def _trace(
    problem: Problem, function: Callable[[Tape], Any], points: Array, own: Array
) -> tuple[Batched, Derivative]:
    tape, x = Tape(), ca.SX.sym("x", problem.n)
    argument = wrap(tape, tape.add(x, (1, problem.n) if problem.vectorized else (problem.n,)))
    try:
        with _quiet():
            value = problem.ordered_value(function(tape)(argument))
        parts = value if isinstance(value, list | tuple) else [value]
        f = tape.column(np.concatenate([numbers_of(tape, part).ravel() for part in parts]))
    except (Exception, SystemExit) as error:
        raise Untraceable(tape.refusal or f"tracing F met {describe(error)}") from None
    finally:
        tape.ended_at = x, points[0]
    if tape.refusal or f.numel() != problem.n:
        raise Untraceable(tape.refusal or "the trace of F has the wrong length")
    if problem.n >= SPARSE_FROM and tape.operations * long_rows(x, f)[1] > MAX_WORK:
        raise Untraceable("F is too large and dense for symbolic derivatives")
    values = Batched(x, f)
    if not _agrees(values, points, own):
        raise Untraceable("the trace disagrees with F")
    if tape.jumps and _only_jumps(x, f):
        raise Untraceable("F is a step function, whose exact slopes are 0")
    return values, Derivative(x, f)


def _agrees(values: Batched, points: Array, own: Array) -> bool:
    """Whether the trace is F, but for rounding relative to each value and to its terms there."""
    traced = values(points)
    nudged = points * (1 + NUDGE * scatter(points.size).reshape(points.shape))
    change = np.abs(values(np.where(points == 0, NUDGE, nudged)) - traced) / NUDGE
    size = np.nan_to_num(np.abs(own), posinf=0.0)
    close = np.abs(traced - own) <= 1e-9 * size + 1e-11 * np.fmin(change, size.max(axis=0))
    return bool((close | ~np.isfinite(own)).all())


def _only_jumps(x: Any, f: Any) -> bool:
    """Whether some row depends on x, or some variable moves F, by jumps alone."""
    v = ca.SX.sym("v", x.numel())
    every, smooth = ca.jacobian_sparsity(f, x), ca.jacobian_sparsity(ca.jtimes(f, x, v), v)
    pairs = zip(every.get_triplet(), smooth.get_triplet(), strict=True)
    return any(set(some) != set(fewer) for some, fewer in pairs)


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
