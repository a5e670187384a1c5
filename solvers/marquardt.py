"""Levenberg-Marquardt steps within move limits, with everything measured by its current size.

Each iteration scales the problem afresh ("relative" in `scaling`), and takes the d that minimises

    |H d + Phi|^2 + damping |d|^2,

cut entry by entry so that no variable more than doubles or halves. A variable so keeps its sign
until it is small, and a wild row cannot drag the others along. The damping fades, so the last steps
are Newton's. The merit may rise, since it changes with the scaling anyway.

Unlike the proximal flow and the interior-point method, it does not care which equation goes with
which variable, nor about their signs.
"""

import numpy as np

from problems.arrays import Array, dot
from solvers.batch import Point
from solvers.patience import Patience
from solvers.scaling import relative_weights
from solvers.system import System

FIRST, DECAY = 0.5, 0.8  # of the damping, as a share of the mean square of Phi up to 1
SHRINK, GROW = -0.5, 1.0  # the move limits, in units of a variable's size
RISE = 10.0  # by which one step may raise the merit
HALVINGS = 12
PATIENCE = 35  # iterations without a 10% gain in the residual


def marquardt(system: System, point: Point, bold: bool = False) -> None:
    """Iterate until each run ends, or finds no step. The system lends no scaling.

    `bold` scales the rows by their slopes alone, so that those far from zero weigh the most.
    """
    runs, rows, x, f, share = system.runs, point.rows, point.x, point.f, FIRST
    patience = Patience(runs, rows, PATIENCE)
    while len(rows):
        share *= DECAY
        unit = runs.job.problem._unit(x)
        d, weights, limit = _direction(system, rows, x, f, unit, share, bold)
        step, merit = np.zeros(len(rows)), np.empty(len(rows))
        x, f, i = x.copy(), f.copy(), np.flatnonzero(np.isfinite(dot(d, d)))
        for t in 0.5 ** np.arange(HALVINGS):
            trial = runs.model.box.clip(x[i] + t * d[i])
            values = runs.model.values(rows[i], trial)
            phi = system.reformulation.phi(trial, values * weights[i], unit[i])
            merit[i] = 0.5 * dot(phi, phi)
            good = merit[i] <= limit[i]
            x[i[good]], f[i[good]], step[i[good]] = trial[good], values[good], t
            if not len(i := i[~good]):
                break
        i = np.flatnonzero(step)
        i = i[runs.record("marquardt", rows[i], x[i], f[i], merit[i], step[i])]
        i = i[patience.lasts(rows[i], runs.model.box.residual(x[i], f[i]))]
        rows, x, f = rows[i], x[i], f[i]


def _direction(
    system: System, rows: Array, x: Array, f: Array, unit: Array, share: float, bold: bool
) -> tuple[Array, Array, Array]:
    """The step, the weights of F's rows, and the highest merit to accept."""
    model, n = system.runs.model, x.shape[1]
    d, weights, square = np.empty_like(x), np.empty_like(x), np.empty(len(x))
    columns = unit * (model.box.lower < model.box.upper)
    for part, jacobian in model.jacobians(rows, x, f):
        weights[part] = relative_weights(jacobian, unit[part], f[part] * (not bold))
        scaled = x[part], f[part] * weights[part], unit[part]
        phi = system.reformulation.phi(*scaled)
        by_x, by_f = system.reformulation.partials(*scaled)
        square[part] = dot(phi, phi)
        damping = share * np.minimum(square[part] / n, 1.0)[:, None] + np.full(n, 1e-16)
        matrix = jacobian.scaled(by_f * weights[part], columns[part])
        d[part] = matrix.add_diagonal(by_x * unit[part]).damped_solve(-phi, damping)
    outward = np.where(x < 0, -1.0, 1.0)
    return np.clip(d * outward, SHRINK, GROW) * outward * unit, weights, 0.5 * RISE * square
