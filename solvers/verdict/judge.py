"""The one judge. A point is a solution if, with the user's own F,

- each row's violation is at most tol + rtol * (the size of its terms), and
- its backward error is small (`backward`), as far as F can show it (`resolution`).

A row whose terms all vanish at a solution has a backward error of about 1 right up to it. So the
judge tries the point with such variables set exactly to their bound, or to 0. It returns the
point that it judged.
"""

from dataclasses import dataclass

import numpy as np

from problems.arrays import (
    Array,
    all_true,
    any_per_run,
    any_true,
    finite_per_run,
    max_abs_per_run,
    max_per_run,
)
from solvers.batch import Batch
from solvers.batch_problem import BatchProblem
from solvers.verdict import resolution, snapping
from solvers.verdict.backward import backward_error, sides, violations
from solvers.verdict.tolerances import Tolerances

SLIGHT = 0.01  # of a row's size, or else 10 times tol: what moving the point may change it by


@dataclass
class Verdict(Batch):
    x: Array  # within the bounds exactly
    f: Array
    residual: Array
    excess: Array  # the largest error as a multiple of what is allowed; at most 1 is solved
    excesses: Array  # the same for each row of F
    near: Array  # whether the residual, at least, is small enough
    faded: Array  # whether F was found to be small only because it fades
    correction: Array  # Newton's


def judge(
    model: BatchProblem, runs: Array, x: Array, tolerances: Tolerances, f: Array | None = None
) -> Verdict:
    """The verdict on each x. `f` is `model.values` there, if the caller has it."""
    box = model.box(runs)
    inside, f = box.clip(x), model.values(runs, box.clip(x)) if f is None else f
    point = snapping.onto_bounds(box, inside, f) if tolerances.strict else inside
    verdict = _examine(model, runs, x, f, point, tolerances)
    if tolerances.strict and any_true(verdict.excess > 1):
        near = verdict.near | (box.residual(inside, f) <= tolerances.tol)
        verdict, first = verdict.copy(), verdict

        def consider(i: Array, point: Array) -> None:
            if any_true(new := max_abs_per_run(point - first.x[i]) > 0):
                i = i[new]
                other = _examine(model, runs[i], x[i], f[i], point[new], tolerances)
                better = other.excess < verdict.excess[i]
                verdict.put(i[better], other.take(better))

        if len(i := np.flatnonzero(near & (verdict.excess > 1))):
            at = first.take(i)
            consider(
                i, snapping.along_correction(model, at.runs, at.x, at.f, at.correction, tolerances)
            )
        if len(i := np.flatnonzero(near & (verdict.excess > 1))):
            consider(i, snapping.where_needed(model, runs[i], inside[i], f[i], tolerances))
    return verdict


def _examine(
    model: BatchProblem, runs: Array, x: Array, before: Array, point: Array, tolerances: Tolerances
) -> Verdict:
    """The verdict on `point`, which stands for x, where F was `before`."""
    box, tol = model.box(runs), tolerances.tol
    side = sides(box, point)
    point, f, undefined = _own_values(model, runs, x, before, point)
    violation = np.abs(box.violations(point, f))
    residual, faded = np.fmin(max_per_run(violation), np.inf), np.zeros(len(runs), dtype=bool)
    if tolerances.strict:  # being near a bound is no excuse: the whole box may be tiny
        violation = np.maximum(violation, violations(f, side))
    excess, correction = violation / tol, np.zeros_like(point)
    near = max_per_run(excess) <= 1
    chosen = finite_per_run(f) if tolerances.rtol else near & tolerances.strict
    if any_true(chosen):
        i = slice(None) if all_true(chosen) else np.flatnonzero(chosen)
        error = backward_error(model, runs[i], point[i], f[i], side[i], tolerances)
        if tolerances.rtol:
            excess[i] = violation[i] / (tol + tolerances.rtol * error.terms)
            near = max_per_run(excess) <= 1
            error.excess[~near[i]] = np.inf
        if tolerances.strict:
            faded[i] = resolution.amend(model, point[i], error, tol)
            excess[i], correction[i] = np.maximum(excess[i], error.excess), error.correction
            if any_true((change := np.abs(f[i] - before[i])) > 10 * tol):
                slight = SLIGHT * (np.abs(before[i]) + error.terms) + 10 * tol
                excess[i] = np.maximum(
                    excess[i], np.where((change > slight) & ~undefined[i, None], change / slight, 0)
                )
    excess = np.fmin(excess, np.inf)
    return Verdict(runs, point, f, residual, max_per_run(excess), excess, near, faded, correction)


def _own_values(
    model: BatchProblem, runs: Array, x: Array, f: Array, point: Array
) -> tuple[Array, Array, Array]:
    """The user's F at `point`; or a hair inside, where it is undefined on a bound, and which."""
    if model.evaluator.traced:
        f = model.own_values(runs, point)
    elif len(moved := any_per_run(point != x).nonzero()[0]):
        f = f.copy()
        f[moved] = model.own_values(runs[moved], point.take(moved, axis=0))
    if any_true(undefined := ~finite_per_run(f)):
        point, f, box = point.copy(), f.copy(), model.box(runs[undefined])
        inside, edge = box.clip(x[undefined]), point[undefined]
        hair = np.nextafter(edge + 1e-30 * (inside - edge), inside)
        point[undefined] = np.where((edge == box.lower) | (edge == box.upper), hair, edge)
        f[undefined] = model.own_values(runs[undefined], point[undefined])
    return point, f, undefined
