"""The one criterion for a solution. With the user's own F, a point is solved if

1. each row's violation is at most tol + rtol * (the size of its terms),
2. each row's backward error is small, and
3. the Newton correction is small.

`backward_error` explains the last two, and `strict=False` drops them. They trust the Jacobian, so
one more value of F, close by, checks it. A *regular* point, where F follows its slopes and the rows
determine every variable, is accepted there and then. Any other goes through `special_cases`.

The verdict is a pure function. It counts no evaluation, ends no run and changes nothing in the
batch. What it learns on the way is in the `Verdict`, for the ledger to act on.
"""

from dataclasses import dataclass

import numpy as np

from problems.arrays import (
    INFINITY,
    ONE,
    Array,
    all_true,
    any_per_run,
    any_true,
    finite_per_run,
    max_per_run,
)
from problems.calls import Errors
from solvers.batch_problem import Batch, BatchProblem, trace_disagrees
from solvers.verdict import special_cases
from solvers.verdict.backward_error import (
    BackwardError,
    Linearisation,
    Tolerances,
    backward_error,
    sides,
    violations,
)
from solvers.verdict.roundoff import SlopeCheck

__all__ = ["Tolerances", "Verdict", "judge"]


@dataclass
class Verdict(Batch):
    """The verdict on one point of each run. Fields are (runs,), unless they say otherwise."""

    x: Array  # (runs, n): the point that was judged, which lies within the bounds exactly
    f: Array  # (runs, n): the user's own F there
    residual: Array
    excess: Array  # the largest error, as a multiple of what is allowed
    row_excess: Array  # (runs, n): the same for each row
    near: Array  # whether the residual, at least, is small enough
    faded: Array  # whether F is small only because it tends to 0, or was lost to round-off
    correction: Array  # (runs, n): Newton's
    stale: Array  # whether the trace of F disagrees with the user's own F
    errors: Array  # the first exception that the user's code raised, or None

    @property
    def accepted(self) -> Array:
        return (self.excess <= ONE) & ~self.stale


def judge(
    model: BatchProblem, runs: Array, x: Array, tolerances: Tolerances, f: Array | None = None
) -> Verdict:
    """Return the verdict on each x, shape (runs, n). `f` is `model.probe` there, if it is known.

    An iteration only approaches a solution that lies on a bound or at 0. So the point that is
    judged, and returned, may be a close neighbour of x that lies there exactly.
    """
    box = model.box(runs)
    inside = box.clip(x)
    f = model.probe(runs, inside) if f is None else f
    errors: Errors = {}
    point = special_cases.pressed_to_bound(box, inside, f) if tolerances.strict else inside
    verdict = _examine(model, runs, x, f, point, tolerances, errors)
    if tolerances.strict and any_true(verdict.excess > ONE):
        verdict = _try_neighbours(model, x, f, verdict, tolerances, errors)
    if errors:
        verdict.errors[:] = [errors.get(run) for run in runs.tolist()]
    return verdict


def _try_neighbours(
    model: BatchProblem, x: Array, f: Array, first: Verdict, tolerances: Tolerances, errors: Errors
) -> Verdict:
    """Where only the backward error is too large, judge other points, and keep the best verdict."""
    runs, best = first.runs, first.copy()
    box = model.box(runs)
    inside = box.clip(x)
    near = first.near | (box.residual(inside, f) <= tolerances.tol)

    def consider(i: Array, point: Array) -> None:
        is_new = any_per_run(point != first.x[i]) & finite_per_run(point)
        if any_true(is_new):
            i = i[is_new]
            other = _examine(model, runs[i], x[i], f[i], point[is_new], tolerances, errors)
            other.stale |= best.stale[i]
            best.stale[i] = other.stale
            better = other.excess < best.excess[i]
            best.put(i[better], other.take(better))

    if len(i := np.flatnonzero(near & (best.excess > 1))):
        at = first.take(i)
        point = special_cases.root_at_zero(box.take(i), at.x, at.correction, tolerances)
        consider(i, special_cases.multiple_root(model, at.runs, at.x, at.f, at.correction, point))
    if len(i := np.flatnonzero(near & (best.excess > 1))):
        consider(i, special_cases.vanishing_terms(model, runs[i], inside[i], f[i], tolerances))
    return best


def _examine(
    model: BatchProblem,
    runs: Array,
    x: Array,
    f_at_x: Array,
    point: Array,
    tolerances: Tolerances,
    errors: Errors,
) -> Verdict:
    """Apply the criterion to `point`, which stands in for x."""
    box = model.box(runs)
    side = sides(box, point)
    f, traced_f = _values(model, runs, x, f_at_x, point, errors)
    undefined, faded = np.zeros(len(runs), dtype=bool), np.zeros(len(runs), dtype=bool)
    if not all_true(np.isfinite(f)):
        undefined, point = ~finite_per_run(f), point.copy()
        i = np.flatnonzero(undefined)
        point[i] = special_cases.undefined_on_bound(box.take(i), x[i], point[i])
        f = f.copy()
        f[i] = model.probe_own(runs[i], point[i], errors)
        traced_f = model.probe(runs, point) if model.traced else f
    stale = trace_disagrees(f, traced_f) if model.traced else np.zeros(len(runs), dtype=bool)

    violation = np.abs(box.violations(point, f))
    residual = np.fmin(max_per_run(violation), INFINITY)  # NaN becomes infinity
    if tolerances.strict:  # being near a bound is no excuse, since the whole box may be tiny
        violation = np.maximum(violation, violations(f, side))
    excess = violation / tolerances.tol
    near = max_per_run(excess) <= ONE

    correction = np.zeros(point.shape)
    needs_jacobian = finite_per_run(f) if tolerances.rtol else near
    if (tolerances.strict or tolerances.rtol) and any_true(needs_jacobian):
        k = slice(None) if all_true(needs_jacobian) else np.flatnonzero(needs_jacobian)
        error = _measure(model, runs[k], point[k], f[k], side[k], tolerances, errors)
        if tolerances.rtol:
            excess[k] = violation[k] / (tolerances.tol + tolerances.rtol * error.terms)
            near = max_per_run(excess) <= 1
            error.excess[~near[k]] = np.inf
        if tolerances.strict:
            faded[k] = _confirm_with_values(model, error, traced_f[k], tolerances)
            excess[k] = np.maximum(excess[k], error.excess)
            correction[k] = error.correction
            if f is not f_at_x:
                jump = special_cases.jump_in_f(error, f_at_x[k], undefined[k], tolerances)
                excess[k] = np.maximum(excess[k], jump)
    excess = np.fmin(excess, INFINITY)
    return Verdict(
        runs,
        x=point,
        f=f,
        residual=residual,
        excess=max_per_run(excess),
        row_excess=excess,
        near=near,
        faded=faded,
        correction=correction,
        stale=stale,
        errors=np.empty(len(runs), dtype=object),
    )


def _values(
    model: BatchProblem, runs: Array, x: Array, f_at_x: Array, point: Array, errors: Errors
) -> tuple[Array, Array]:
    """Return the user's own F at `point`, and `model.probe` there, which is known where it is x."""
    f, moved = f_at_x, point != x
    if any_true(moved):
        f, i = f_at_x.copy(), any_per_run(moved).nonzero()[0]
        arguments = runs[i], point.take(i, axis=0)
        f[i] = model.probe(*arguments) if model.traced else model.probe_own(*arguments, errors)
    return model.probe_own(runs, point, errors) if model.traced else f, f


def _measure(
    model: BatchProblem,
    runs: Array,
    x: Array,
    f: Array,
    side: Array,
    tolerances: Tolerances,
    errors: Errors,
) -> BackwardError:
    """Return the backward errors, from one block of Jacobians at a time."""
    parts = []
    for part, jacobian in model.probe_jacobians(runs, x, f, errors, borrow=False):
        at = Linearisation(runs[part], x[part], f[part], side[part], jacobian, tolerances)
        excused = special_cases.residue_in_data(model, at)
        coarse = special_cases.coarse_point(model, at, tolerances)
        parts.append(backward_error(model, at, tolerances, excused, coarse))
    return BackwardError.join(parts)


def _confirm_with_values(
    model: BatchProblem, error: BackwardError, traced_f: Array, tolerances: Tolerances
) -> Array | bool:
    """Check what the Jacobian says against values of F, and correct `error.excess` in place.

    Returns a mask of the runs that are refused because F has faded, or False if there are none.
    """
    i, candidates = np.arange(len(error)), error
    if not all_true(error.excess <= ONE):
        passed = max_per_run(error.excess) <= 1
        failed = np.flatnonzero(~passed)
        noisy = failed[special_cases.rounding_noise(model, error.take(failed), tolerances)]
        error.excess[noisy], passed[noisy] = 0.0, True
        if not any_true(passed):
            return False
        i, candidates, traced_f = i[passed], error.take(passed), traced_f[passed]

    slopes = SlopeCheck.of(model, candidates, traced_f)
    # The check of the slopes says nothing about a root that lies further away than its nudge.
    distant = special_cases.OVERSHOOT * np.abs(candidates.correction) > np.abs(candidates.nudge)
    doubts = slopes.false | candidates.undetermined | distant
    if not any_true(doubts):
        return False

    irregular, faded = any_per_run(doubts), np.zeros(len(error), dtype=bool)
    i, candidates, slopes = i[irregular], candidates.take(irregular), slopes.take(irregular)
    refused = special_cases.fading(model, candidates)
    rest = ~any_per_run(refused)
    refused[rest] = _lost_to_roundoff(model, candidates.take(rest), slopes.take(rest))
    error.excess[i] = np.where(refused, np.inf, error.excess[i])
    faded[i] = any_per_run(refused)
    return faded


def _lost_to_roundoff(model: BatchProblem, error: BackwardError, slopes: SlopeCheck) -> Array:
    """Return a (runs, n) mask of rows that look satisfied only because a term was lost.

    The term may have underflowed, as exp(-x) has at x = 800, or be below the rounding of others.
    """
    lost = np.zeros_like(error.binding)
    for case in (special_cases.out_of_range, special_cases.flat_tail, special_cases.idle_variable):
        rest = ~any_per_run(lost)
        if any_true(rest):
            lost[rest] = case(model, error.take(rest), slopes.take(rest))
    return lost
