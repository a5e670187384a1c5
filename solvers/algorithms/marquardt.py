"""Levenberg-Marquardt steps within move limits, with everything measured by its current size.

Each iteration scales the problem afresh ("relative" in `scaling`), and takes the d that minimises

    |H d + Phi|^2 + damping |d|^2,

cut entry by entry so that no variable more than doubles or halves. A variable so keeps its sign
until it is small, and a wild row cannot drag the others along. The damping fades, so the last steps
are Newton's. The merit may rise, since it changes with the scaling anyway.

Unlike the proximal flow and the interior-point method, it does not care which equation goes with
which variable, nor about their signs.

A linearised product shrinks its larger side and hardly grows the other, so prices and quantities
tend to collapse together towards zero. An anchor stops that: the damping then also pulls towards
the start, as in A. B. Bakushinskii, "The problem of the convergence of the iteratively regularized
Gauss-Newton method".
"""

from dataclasses import dataclass

import numpy as np

from problems.arrays import Array, dot
from problems.bounds import Box
from solvers.batch_problem import BatchProblem
from solvers.core.method import Method
from solvers.core.report import Report, Starts
from solvers.equations.reformulation import Reformulation
from solvers.equations.scaling import relative_weights
from solvers.steps.patience import Patience

SHRINK, GROW = -0.5, 1.0  # the move limits, in units of a variable's size
RISE = 10.0  # by which one step may raise the merit
HALVINGS = 12
PENALTY = 0.2
RELEASE = 0.1  # below this damping the anchor fades too, or it would drag x along a continuum


@dataclass(frozen=True)
class Damping:
    first: float  # as a share of the mean square of Phi up to 1
    decay: float  # of that share, each iteration
    anchor: float  # the share of the way back to the start that the damping aims at
    wait: int  # iterations without a 10% gain in the residual
    limit: int  # iterations


LIGHT, ANCHORED = Damping(0.5, 0.8, 0.0, 35, 80), Damping(10, 0.93, 0.7, 60, 160)


@dataclass(frozen=True, kw_only=True)
class Marquardt(Method):
    dampings: tuple[Damping, ...] = (LIGHT, ANCHORED)  # in turn, each from the start
    equations: bool = False  # seek F = 0, as if the bounds only kept x in the domain of F

    def run(self, model: BatchProblem, starts: Starts, report: Report) -> None:
        whole, form = model.bounds, Reformulation(model.bounds, PENALTY)
        if self.equations:
            form = Reformulation(Box(whole.lower, whole.upper, whole.moving), 0.0)
        report.start(starts)
        for damping in self.dampings:
            _descend(model, form, starts.take(report.live(starts.runs)), report, damping)


def _descend(
    model: BatchProblem, form: Reformulation, starts: Starts, report: Report, damping: Damping
) -> None:
    """Iterate until each run ends, or finds no step."""
    runs, x, f, share = starts.runs, starts.x, starts.f, damping.first
    patience, home = Patience(model, report, runs, damping.wait), _logarithm(model.box(runs), x)
    while len(runs) and patience.k < damping.limit:
        box, share = model.box(runs), share * damping.decay
        unit, anchor = box.unit(x), damping.anchor * min(share / RELEASE, 1)
        centre = anchor * (home - _logarithm(box, x)) if anchor else np.zeros_like(x)
        d, weights, limit = _direction(model, form, runs, x, f, unit, share, centre)
        step, merit = np.zeros(len(runs)), np.empty(len(runs))
        x, f, i = x.copy(), f.copy(), np.flatnonzero(np.isfinite(dot(d, d)))
        for t in 0.5 ** np.arange(HALVINGS):
            trial = box.take(i).clip(x[i] + t * d[i])
            values = model.values(runs[i], trial)
            phi = form.take(runs[i]).phi(trial, values * weights[i], unit[i])
            merit[i] = 0.5 * dot(phi, phi)
            good = merit[i] <= limit[i]
            x[i[good]], f[i[good]], step[i[good]] = trial[good], values[good], t
            if not len(i := i[~good]):
                break
        i = np.flatnonzero(step)
        i = i[report(runs[i], x[i], f[i], step[i], "marquardt", merit[i])]
        i = i[patience.lasts(runs[i], box.take(i).residual(x[i], f[i]))]
        runs, x, f, home = runs[i], x[i], f[i], home[i]


def _logarithm(box: Box, x: Array) -> Array:
    """The distance from 0 to x, with each stretch measured in its own unit."""
    unit = box.unit(x)
    return x / unit + np.sign(x) * np.log(unit / box.least_unit)


def _direction(
    model: BatchProblem,
    form: Reformulation,
    runs: Array,
    x: Array,
    f: Array,
    unit: Array,
    share: float,
    centre: Array,
) -> tuple[Array, Array, Array]:
    """The step, the weights of F's rows, and the highest merit to accept."""
    n = x.shape[1]
    d, weights, square = np.empty_like(x), np.empty_like(x), np.empty(len(x))
    columns = unit * model.bounds.moving
    for part, jacobian in model.jacobians(runs, x, f):
        weights[part] = relative_weights(jacobian, unit[part], f[part])
        scaled = x[part], f[part] * weights[part], unit[part]
        phi = form.take(runs[part]).phi(*scaled)
        by_x, by_f = form.take(runs[part]).partials(*scaled)
        square[part] = dot(phi, phi)
        damping = share * np.minimum(square[part] / n, 1.0)[:, None] + np.full(n, 1e-16)
        matrix = jacobian.scaled(by_f * weights[part], columns[part])
        d[part] = matrix.add_diagonal(by_x * unit[part]).damped_solve(-phi, damping, centre[part])
    outward = np.where(x < 0, -1.0, 1.0)
    return np.clip(d * outward, SHRINK, GROW) * outward * unit, weights, 0.5 * RISE * square
