"""Slopes along a line, measured by differences, each with a bound on its own error.

A function is sampled on both sides of a point, with three lengths of step. Long steps suffer from
curvature and short ones from rounding, so each entry takes the length that serves it best. Entries
are judged one by one, so that a large one never hides an error in a small one.

The forward and backward differences of a smooth function approach each other as the step shrinks.
At a kink they stay apart, and at a jump they part further.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from problems.arrays import Array

RATIO = 16  # of one length of step to the next
LENGTHS = np.array([1.0, RATIO, RATIO**2])
ROUNDING_MARGIN = 16  # an entry's round-off is at most this many machine epsilons of its terms
AGREEMENT = 1e-7  # slopes that differ by this part of their size are the same
SETTLED = 1e-3  # a slope is known to be finite if its doubt is below this part of it
JUMP = 1e-8  # of an entry's terms: a smaller jump may be the noise of an inner iteration


@dataclass(frozen=True)
class MeasuredSlopes:
    """Each array has an entry for each value of the function. NaN means that nothing is known."""

    slope: Array
    doubt: Array  # the true slope, or at a kink that of either side, is within this distance
    rounding: Array  # the part of the doubt that is round-off
    kinked: Array  # a mask of the entries that have a kink, a jump or an infinite slope

    def refute(self, claimed: Array) -> Array:
        """Return a mask of the claimed slopes that are wrong beyond doubt."""
        size = np.abs(self.slope)
        is_finite = ~self.kinked & (self.doubt <= SETTLED * size + 2 * self.rounding)
        differs = np.abs(claimed - self.slope) > self.doubt + AGREEMENT * size
        return np.where(np.isfinite(claimed), differs, is_finite)


def measure_slopes(
    along: Callable[[float], Array], centre: Array, step: float, terms: Array, epsilon: float
) -> MeasuredSlopes:
    """Measure the slopes at 0 of `along`, which is `centre` there, and NaN outside its domain.

    `step` is the shortest. `terms` are the sizes of what each entry adds up, with this precision.
    """
    h = step * LENGTHS[:, None]
    forward = (np.array([along(length) for length in h[:, 0]]) - centre) / h
    backward = (centre - np.array([along(-length) for length in h[:, 0]])) / h
    forward, backward = (
        np.where(np.isfinite(forward), forward, backward),
        np.where(np.isfinite(backward), backward, forward),
    )
    central, gap = (forward + backward) / 2, forward - backward
    rounding = ROUNDING_MARGIN * epsilon * (terms / h + np.abs(central))

    # Each length is judged by the next. Curvature makes a gap that grows with it, and cancels here.
    lasting_gap = np.abs(RATIO * gap[:-1] - gap[1:]) / (RATIO - 1)
    doubts = np.abs(np.diff(central, axis=0)) / 2 + lasting_gap + rounding[:-1]
    # Long steps may pass over a narrow feature, so they count only if the shortest bear them out.
    is_borne_out = np.abs(central[1] - central[0]) <= doubts[1] + 2 * rounding[0]
    is_longer_better = (doubts[1] < doubts[0]) & is_borne_out

    stays_apart = np.abs(gap[0] - gap[1]) < 0.6 * np.abs(gap[1])
    kinked = stays_apart & (np.abs(gap[0]) > ROUNDING_MARGIN * rounding[0])
    least_jump = np.maximum(JUMP * terms / step, ROUNDING_MARGIN * rounding[0])
    for short, longer in (np.abs(gap[:2]), np.abs(central[:2])):
        kinked |= (short > 1.5 * longer) & (short > least_jump)
    slope, doubt, its_rounding = (
        np.where(is_longer_better, values[1], values[0]) for values in (central, doubts, rounding)
    )
    return MeasuredSlopes(slope, doubt, its_rounding, kinked)
