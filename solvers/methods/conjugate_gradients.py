"""Polak-Ribiere conjugate gradients with restarts, and a strong Wolfe line search.

With h(t) the objective along d, a step t meets the strong Wolfe conditions if

    h(t) <= h(0) + decrease t h'(0)    and    |h'(t)| <= curvature |h'(0)|.

The search doubles t until it has bracketed such a step, and then bisects the bracket.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from problems.arrays import Array, dot, norm
from solvers.batch_problem import Batch
from solvers.options import Options

WOLFE = Options.wolfe_decrease, Options.wolfe_curvature
TRIALS = 12  # of one line search


@dataclass
class Sample(Batch):
    """The objective and its gradient at one point of each run."""

    x: Array
    value: Array
    gradient: Array


S = TypeVar("S", bound=Sample)


def strong_wolfe(
    objective: Callable[[Array, Array], S],
    start: S,
    d: Array,
    longest: Array,
    trials: int = TRIALS,
    wolfe: tuple[float, float] = WOLFE,
) -> tuple[S, Array]:
    """Return the sample after a step of at most `longest` along the direction d, and that step.

    If the objective still falls steeply at `longest`, or the trials run out, this is the lowest
    point with a sufficient decrease. The step is 0 if there is none.
    """
    decrease, curvature = wolfe
    best, slope = start.copy(), dot(start.gradient, d)
    low, high = np.zeros(len(start)), np.full(len(start), np.inf)  # `best` is the sample at `low`
    i = (slope < 0).nonzero()[0]
    for _ in range(trials):
        if not len(i):
            break
        widened = np.minimum(np.maximum(2 * low[i], longest[i] / 2), longest[i])
        t = np.where(np.isfinite(high[i]), (low[i] + high[i]) / 2, widened)
        trial = objective(start.runs[i], start.x[i] + t[:, None] * d[i])
        along = dot(trial.gradient, d[i])
        lower = np.isfinite(along) & (trial.value < best.value[i])
        lower &= trial.value <= start.value[i] + decrease * t * slope[i]
        # If the objective rises again beyond t, the minimum lies back towards `low`.
        turned = lower & (along * np.sign(high[i] - low[i]) >= 0)
        high[i] = np.where(turned, low[i], np.where(lower, high[i], t))
        low[i] = np.where(lower, t, low[i])
        best.put(i[lower], trial.take(lower))
        flat = np.abs(along) <= -curvature * slope[i]
        i = i[~(lower & (flat | ((t == longest[i]) & ~turned)))]
    return best, low


def minimise(
    objective: Callable[[Array, Array], S],
    sample: S,
    reach: Callable[[S], Array],
    visit: Callable[[S, S, Array], Array],
    limit: int,
    wolfe: tuple[float, float] = WOLFE,
) -> S:
    """Descend for at most `limit` iterations, and return each run's last sample.

    `reach` gives the longest distance to move from a sample. `visit` sees the samples before and
    after each step, and the step, and returns a mask of the runs that go on.
    """
    done, d = [], -sample.gradient
    for k in range(1, limit + 1):
        new, step = strong_wolfe(objective, sample, d, reach(sample) / norm(d), wolfe=wolfe)
        moved = step > 0
        going = moved.copy()
        going[moved] = visit(sample.take(moved), new.take(moved), step[moved])
        change = dot(new.gradient, new.gradient - sample.gradient)
        beta = np.maximum(change / dot(sample.gradient, sample.gradient), 0.0)
        d = beta[:, None] * d - new.gradient
        restart = ~(dot(d, new.gradient) < 0) | (k % d.shape[1] == 0)
        d[restart] = -new.gradient[restart]
        done.append(new.take(~going))
        sample, d = new.take(going), d[going]
        if not len(sample):
            break
    return type(sample).join([*done, sample])
