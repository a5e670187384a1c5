"""Random numbers that belong to a run: they depend on the seed and its start, not on its batch.

NumPy's generators cannot advance thousands of independent streams in one call, so each number is
a hash (the SplitMix64 finaliser) of the run's key, the draw's number and the variable's index.
"""

import numpy as np

from problems.arrays import Array

GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2^64 divided by the golden ratio


def mix(bits: Array) -> Array:
    """Return a hash of each 64-bit integer. Stored run keys depend on its exact bits."""
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)


def row_keys(points: Array, seed: int) -> Array:
    """Return a 64-bit hash of each point, in which -0.0 counts as 0.0."""
    places = mix(np.arange(1, points.shape[1] + 1, dtype=np.uint64) * GOLDEN + np.uint64(seed))
    return mix(mix((points + 0.0).view(np.uint64) ^ places).sum(axis=1, dtype=np.uint64))


class Draws:
    """A stream of random numbers for each run of a batch."""

    def __init__(self, starts: Array, seed: int) -> None:
        self.starts, self.seed = starts, seed
        self.drawn = np.zeros(len(starts), dtype=np.uint64)

    def uniform(self, runs: Array, width: int) -> Array:
        """Return `width` numbers in (0, 1) for each of these runs."""
        self.drawn[runs] += np.uint64(1)
        stream = mix(row_keys(self.starts[runs], self.seed) + self.drawn[runs] * GOLDEN)
        bits = mix(stream[:, None] + np.arange(1, width + 1, dtype=np.uint64) * GOLDEN)
        return ((bits >> 12) + 0.5) * 2.0**-52

    def normal(self, runs: Array) -> Array:
        """Return a standard normal vector for each run, by the Box-Muller transform."""
        n = self.starts.shape[1]
        radius = np.sqrt(-2 * np.log(self.uniform(runs, n)))
        return radius * np.cos(2 * np.pi * self.uniform(runs, n))
