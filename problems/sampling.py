"""Points spread over the region where a problem's solutions may plausibly lie."""

import warnings
from functools import lru_cache

import numpy as np

from problems.arrays import Array
from problems.problem import Problem


def spread(problem: Problem, unit: Array, decades: float = 1.0) -> Array:
    """Map points of the unit cube into the bounds.

    Between finite bounds the map is linear. Otherwise log |x| is uniform within `decades` of the
    size of the model's own start, over whichever signs and sizes the bounds allow.
    """
    lower, upper = problem.lower, problem.upper
    least, most = problem.scale * 10.0**-decades, problem.scale * 10.0**decades
    ends = np.array([-upper, -lower, lower, upper])
    low_negative, high_negative, low_positive, high_positive = np.log(np.clip(ends, least, most))
    negative = high_negative - low_negative
    along = unit * (negative + high_positive - low_positive) - negative
    wide = np.where(along < 0, -np.exp(low_negative - along), np.exp(low_positive + along))
    boxed = np.isfinite(lower) & np.isfinite(upper)
    even = (1 - unit) * np.where(boxed, lower, 0) + unit * np.where(boxed, upper, 0)
    return np.clip(np.where(boxed, even, wide), lower, upper)


def probes(problem: Problem, decades: float = 1.0) -> Array:
    """Return five fixed points, the first being the start, at which to compare versions of F."""
    start = np.clip(problem.starts[:1], problem.lower, problem.upper)
    return np.vstack([start, spread(problem, scatter(4 * problem.n).reshape(4, -1), decades)])


def nearby(problem: Problem, x: Array, distance: float) -> tuple[Array, Array]:
    """Return an irregular point about this relative distance from x, and the step in each variable.

    A step of that size either way from the point stays within the bounds.
    """
    x = np.clip(x, problem.lower, problem.upper)
    room = distance * np.minimum(problem.unit(x), problem.upper - problem.lower)
    inwards = np.where(problem.upper - x >= x - problem.lower, 1.0, -1.0)
    return x + inwards * room * (1.1 + scatter(problem.n)), room


def sobol(n: int, seed: int, first: int, stop: int) -> Array:
    """Return the points first to stop - 1 of a scrambled Sobol sequence in the unit cube."""
    from scipy.stats import qmc  # slow to import

    sequence = qmc.Sobol(n, rng=seed)
    if first:
        sequence.fast_forward(first)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that the count is no power of 2
        return sequence.random(stop - first)


@lru_cache(maxsize=16)
def scatter(count: int) -> Array:
    """Return fixed, irregular numbers in (0, 1).

    Stored fingerprints depend on them, so they must not come from a library's random generator,
    which may change.
    """
    i = np.arange(1, count + 1, dtype=np.int64) % 1_000_003
    numbers = ((i * i * 379_721 + i * 618_041) % 1_000_003 + 0.5) / 1_000_003
    numbers.flags.writeable = False
    return numbers
