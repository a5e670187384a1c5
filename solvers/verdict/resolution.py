"""What the Jacobian cannot tell, and F itself must: the limits of its floating-point numbers.

The backward error trusts F's slopes and its last digits. That fails in two opposite ways:

- F fades. Its slopes then promise a root that never comes, until F rounds to exactly zero.
- F is all rounding, as at the benchmark of a model in deviations, where every variable is 0 and
  the terms that round are constants that no slope reveals.
"""

import numpy as np

from problems.arrays import Array, any_per_run, any_true, max_abs_per_run, max_per_run
from solvers.batch_problem import BatchProblem
from solvers.verdict.backward import Error
from solvers.verdict.tails import Ray

OVERSHOOT = 32  # corrections; at a root of any usual multiplicity, F is then larger or has crossed
UNDERFLOW = 1e-300  # counts as zero: further down, values and their slopes lose all their digits
JITTER = (0.3, 1.7, 6.1, 29.0, 210.0)  # corrections at which we look for noise
ALONE = 8  # loose variables that are followed one by one, beside all together


def amend(model: BatchProblem, x: Array, error: Error, tol: float) -> Array:
    """Lower `error.excess` where F is mere noise, and raise it where F fades, as returned."""
    f, excess, faded = error.f, error.excess, np.zeros(len(x), dtype=bool)
    passed = max_per_run(excess) <= 1
    if any_true(~passed):
        minute = np.abs(error.correction) <= 1e-3 * tol + 1e-12 * np.abs(x)
        minute = ~passed & minute.all(axis=1) & (max_abs_per_run(error.correction) > 0)
        if len(i := np.flatnonzero(minute)):
            i = i[_is_noise(model, x[i], f[i], error.take(i))]
            excess[i], passed[i] = 0.0, True

    def refuse(i: Array, rows_of_f: Array) -> None:
        if any_true(rows_of_f):
            excess[i] = np.where(rows_of_f, np.inf, excess[i])
            faded[i] = any_per_run(rows_of_f)
            passed[i] &= ~faded[i]

    open_ = error.violation > 1e5 * model.rounding * error.terms
    if any_true(open_):
        ahead = x + OVERSHOOT * error.correction
        open_ &= (passed & (max_abs_per_run(model.box(error.runs).clip(ahead) - ahead) == 0))[
            :, None
        ]
        i = np.flatnonzero(any_per_run(open_) & (max_per_run(excess) > 0))
        share = model.probe(error.runs[i], ahead.take(i, axis=0)) / f.take(i, axis=0)
        refuse(i, open_.take(i, axis=0) & (share >= 0) & (share < 0.5))

    if len(i := np.flatnonzero(passed)):
        refuse(i, _sunken(model, x.take(i, axis=0), error.take(passed)))
    return faded


def _is_noise(model: BatchProblem, x: Array, f: Array, error: Error) -> Array:
    """Whether F scatters about its tangent by as much as it is off, but no more so further out."""
    box = model.box(error.runs)

    def scatter(multiple: float) -> Array:
        values = model.probe(error.runs, box.clip(x + multiple * error.correction))
        return np.abs(values - (1 - multiple) * f)

    noise = np.max([scatter(multiple) for multiple in JITTER], axis=0)
    excused = (error.violation <= 4 * noise) & (scatter(1e5) <= 30 * noise)
    return (excused | (error.violation <= 1e-6 * error.terms)).all(axis=1) & excused.any(axis=1)


def _sunken(model: BatchProblem, x: Array, error: Error) -> Array:
    """The rows of F that hold only because some of their terms have sunk below the rounding."""
    runs, box, found = error.runs, model.box(error.runs), np.zeros_like(error.binding)
    f = model.probe(runs, x) if model.evaluator.traced else error.f  # a trace rounds differently
    change = model.probe(runs, box.clip(x + error.nudge)) - f
    strays = error.binding & ~(np.abs(change - error.response) < 0.1 * error.span)
    if any_true(strays):  # rows whose slopes F does not bear out, if they have any
        i = np.flatnonzero(strays.any(axis=1))
        flat = np.minimum(np.abs(change[i]), error.span[i]) <= UNDERFLOW
        dead = strays[i] & flat & (np.abs(f[i]) <= UNDERFLOW)
        k = dead.any(axis=1)
        found[i[k]] = dead[k] & model.out_of_range(runs[i[k]], x[i[k]])[:, None]
        i = i[~found[i].any(axis=1)]
        level, moved = np.where(strays, 4 * np.abs(f), np.inf), np.broadcast_to(box.moving, x.shape)
        found[i] = Ray(model, runs[i], x[i], f[i], moved[i], level[i]).tails()
    if not any_true(error.loose):
        return found

    # A loose variable whose slopes F bears out is merely small.
    idle = error.unit == np.abs(x) + (x == 0)
    suspect = error.loose & (idle | strays.any(axis=1, keepdims=True))
    off = 4 * max_abs_per_run(error.violation / (error.terms + UNDERFLOW)) + model.rounding
    level = np.where(error.binding, np.minimum(off, 1e-3)[:, None] * error.terms, np.inf)
    i = np.flatnonzero(suspect.sum(axis=1) > 1)  # most often, F does not depend on them at all
    suspect[i] &= Ray(model, runs[i], x[i], f[i], suspect[i], level[i]).ever_changes()[:, None]
    number = np.cumsum(suspect, axis=1) * suspect
    several = (suspect.sum(axis=1, keepdims=True) > ALONE) & suspect
    for moved in (several, *(number == k for k in range(1, min(number.max(), ALONE) + 1))):
        if len(i := np.flatnonzero(moved.any(axis=1) & ~found.any(axis=1))):
            found[i] = Ray(model, runs[i], x[i], f[i], moved[i], level[i]).tails()
    return found
