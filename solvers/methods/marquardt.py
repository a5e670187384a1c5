"""Levenberg-Marquardt steps within move limits, with everything measured by its current size.

Each iteration scales the problem afresh ("relative" in `scaling`), and takes the d that minimises

    |H d + Phi|^2 + damping |d|^2.

It then cuts d entry by entry, so that no variable more than doubles or halves. A variable so keeps
its sign until it is small, and a wild row cannot drag the others along. The damping fades, so the
last steps are Newton's. The merit may rise, since it changes with the scaling anyway.

Unlike the proximal flow and the interior-point method, this one does not care which equation goes
with which variable, nor about their signs.

A linearised product shrinks its larger factor and hardly grows the other, so prices and quantities
tend to collapse together towards zero. An anchor stops that: the damping then also pulls towards
the start, as in A. B. Bakushinskii, "The problem of the convergence of the iteratively regularized
Gauss-Newton method".
"""

from dataclasses import dataclass

import numpy as np

from problems.arrays import Array, dot
from problems.bounds import Box
from solvers.batch_problem import Batch, BatchProblem
from solvers.methods.linesearch import Patience, backtrack, halvings
from solvers.methods.method import Method, Monitor, Starts
from solvers.methods.sequence import Sequence, Stage
from solvers.methods.system import relative_weights
from solvers.reformulation import Reformulation

SHRINK, GROW = -0.5, 1.0  # the move limits, in units of a variable's size
RISE = 10.0  # the factor by which one step may raise the merit
STEP_LENGTHS = halvings(12)
PENALTY = 0.2  # the weight of the product term in Phi
RELEASE = 0.1  # below this damping the anchor fades too, or it would drag x along a continuum
LEAST_DAMPING = 1e-16  # so that a step exists even where H is singular


@dataclass(frozen=True)
class Damping:
    """How the damping fades during one descent, and when that descent gives up."""

    first: float  # the damping, as a multiple of the mean square of Phi (capped at 1)
    decay: float  # the factor on that multiple at each iteration
    anchor: float  # the share of the way back to the start that the damping aims at
    patience: int  # iterations without a 10% gain in the residual
    limit: int  # iterations


LIGHT = Damping(first=0.5, decay=0.8, anchor=0.0, patience=35, limit=80)
ANCHORED = Damping(first=10, decay=0.93, anchor=0.7, patience=60, limit=160)
DAMPINGS = Sequence((Stage("light", LIGHT), Stage("anchored", ANCHORED)))


@dataclass(frozen=True, kw_only=True)
class Marquardt(Method):
    """Descends from the start with each of the dampings in turn."""

    dampings: Sequence[Damping] = DAMPINGS
    equations: bool = False  # seek F = 0, as if the bounds only kept x in the domain of F

    def run(self, model: BatchProblem, starts: Starts, monitor: Monitor) -> None:
        box = model.bounds
        if self.equations:
            form = Reformulation(Box(box.lower, box.upper, box.moving), 0.0)
        else:
            form = Reformulation(box, PENALTY)
        monitor.start(starts)
        turns = self.dampings.turns(np.arange(len(starts)), lambda i: monitor.live(starts.runs[i]))
        for _, damping, which in turns:
            _descend(model, form, starts.take(which), monitor, damping)


@dataclass
class _MarquardtPoint(Batch):
    x: Array
    f: Array
    merit: Array  # in the scaling of the iteration that led here


def _descend(
    model: BatchProblem, form: Reformulation, starts: Starts, monitor: Monitor, damping: Damping
) -> None:
    """Iterate until each run has ended, finds no step, or stops gaining."""
    point = _MarquardtPoint(starts.runs, starts.x, starts.f, np.zeros(len(starts)))
    home = _log_position(model.box(starts.runs), starts.x)
    patience = Patience(model, monitor, starts.runs, damping.patience)
    strength = damping.first
    while len(point) and patience.iterations < damping.limit:
        box = model.box(point.runs)
        strength *= damping.decay
        anchor = damping.anchor * min(strength / RELEASE, 1)
        pull = anchor * (home - _log_position(box, point.x)) if anchor else np.zeros_like(point.x)
        point, step = _step(model, form, point, strength, pull)

        moved = step > 0
        point, home = point.take(moved), home[moved]
        live = monitor.record(point.runs, point.x, point.f, step[moved], "marquardt", point.merit)
        point, home = point.take(live), home[live]
        gaining = patience.lasts(point.runs, model.box(point.runs).residual(point.x, point.f))
        point, home = point.take(gaining), home[gaining]


def _log_position(box: Box, x: Array) -> Array:
    """Return x on a scale that is linear near 0 and logarithmic beyond, as the steps are."""
    unit = box.unit(x)
    return x / unit + np.sign(x) * np.log(unit / box.least_unit)


def _step(
    model: BatchProblem, form: Reformulation, point: _MarquardtPoint, strength: float, pull: Array
) -> tuple[_MarquardtPoint, Array]:
    """Return the next points and their step lengths, which are 0 where no step was found.

    `pull` is the step that the damping aims at, in units of each variable's size.
    """
    runs, x, f = point.runs, point.x, point.f
    box, n = model.box(runs), model.n
    unit = box.unit(x)
    columns = unit * model.bounds.moving
    d, weights = np.empty_like(x), np.empty_like(x)
    squared_norm = np.empty(len(x))
    for part, jacobian in model.jacobians(runs, x, f):
        weights[part] = relative_weights(jacobian, unit[part], f[part])
        scaled = x[part], f[part] * weights[part], unit[part]
        phi = form.take(runs[part]).phi(*scaled)
        by_x, by_f = form.take(runs[part]).partials(*scaled)
        squared_norm[part] = dot(phi, phi)
        mean_square = np.minimum(squared_norm[part] / n, 1.0)
        damping = strength * mean_square[:, None] + np.full(n, LEAST_DAMPING)
        matrix = jacobian.scaled(by_f * weights[part], columns[part])
        d[part] = matrix.add_diagonal(by_x * unit[part]).damped_solve(-phi, damping, pull[part])
    outward = np.where(x < 0, -1.0, 1.0)
    d = np.clip(d * outward, SHRINK, GROW) * outward * unit
    highest_merit = 0.5 * RISE * squared_norm

    def trial(i: Array, t: float) -> tuple[_MarquardtPoint, Array]:
        new_x = box.take(i).clip(x[i] + t * d[i])
        new_f = model.values(runs[i], new_x)
        phi = form.take(runs[i]).phi(new_x, new_f * weights[i], unit[i])
        merit = 0.5 * dot(phi, phi)
        return _MarquardtPoint(runs[i], new_x, new_f, merit), merit <= highest_merit[i]

    return backtrack(point, STEP_LENGTHS, trial, among=np.flatnonzero(np.isfinite(dot(d, d))))
