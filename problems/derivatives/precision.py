"""The precision in which F computes, as its values show it.

The type that F returns does not tell: one float64 constant turns a float32 result into float64. So
F is sampled along a line so short that a parabola fits it to the last bit, and what the parabola
leaves is rounding (Moré and Wild, "Estimating computational noise").
"""

from typing import NamedTuple

import numpy as np

from problems.problem import Problem
from problems.sampling import nearby, scatter

DOUBLE, SINGLE = float(np.finfo(np.float64).eps), float(np.finfo(np.float32).eps)
ALONG = np.array([0.0, 0.13, 0.37, 0.58, 0.71, 1.0])  # uneven, so that roundings do not repeat
LENGTH = 1e-5  # of the line, relative to x
_LEFT_OVER = np.eye(len(ALONG)) - np.vander(ALONG, 3) @ np.linalg.pinv(np.vander(ALONG, 3))


class Sample(NamedTuple):
    precision: float  # the machine epsilon of F's values: that of float64 or of float32
    straight: bool  # whether F showed no curvature


def sample(problem: Problem) -> Sample:
    """Near the model's start."""
    with np.errstate(all="ignore"), problem.surroundings():
        for distance in (0.1, 1e-3):  # well away from a start of 0, if the domain allows
            x, room = nearby(problem, problem.starts[0], distance)
            direction = room / distance * (0.5 + scatter(problem.n) / 2)
            f = problem.values(x + LENGTH * ALONG[:, None] * direction, {})
            if np.isfinite(f).all():
                break
        change = f - f[0]
        size = np.abs(f[0]) + np.abs(change[-1]) / LENGTH
        noise = np.abs(_LEFT_OVER @ change).max(axis=0) / size
        straight = (np.abs(change - np.outer(ALONG, change[-1])) <= 1e-13 * size).all()
        # A row may also be too flat to move in float32, but then its values are float32 numbers.
        short = (f == f.astype(np.float32)).all() and (f != f.astype(np.float16)).any()
    smooth = np.count_nonzero(noise < 1e-3 * SINGLE)
    rounded = np.count_nonzero((noise >= 1e-3 * SINGLE) & (noise < 30 * SINGLE))
    typical = np.count_nonzero((noise >= 1e-2 * SINGLE) & (noise < 30 * SINGLE))
    single = (typical and 10 * rounded >= smooth) or (short and change.any())
    return Sample(SINGLE if single else DOUBLE, bool(straight))
