"""The bounds of a batch, the scale of its variables, and the natural residual."""

import copy
from functools import cached_property
from typing import Self

import numpy as np

from problems.arrays import INFINITY, Array, all_true, any_true, max_abs_per_run

LEAST_UNIT = 1e-9  # a smaller start is a way to stay off a bound, and says nothing about units
ZERO_START = 1e-13  # a start this small is 0 but for round-off


def compact(values: Array) -> Array:
    """Return a 0-d array if all entries of a vector agree: NumPy broadcasts vectors slowly."""
    return np.array(values[0]) if values.ndim == 1 and all_true(values == values[0]) else values


def unit_of(x: Array, scale: Array) -> Array:
    """Return what a change in x is measured against.

    That is |x|, so that units do not matter. Near 0 it is the variable's scale, but at most 1.
    """
    return np.maximum(np.abs(x), np.clip(scale, LEAST_UNIT, 1.0))


def scale_of(start: Array, lower: Array, upper: Array) -> Array:
    """Return each variable's typical size: its start's, or if that is 0, its range up to 1."""
    size = np.abs(np.minimum(np.maximum(start, lower), upper))
    width = np.where(lower < upper, upper - lower, 1.0)
    return np.where(size > ZERO_START, size, np.minimum(width, 1.0))


class Box:
    """The bounds l <= x <= u, and each variable's `scale`: its typical size.

    Each is (n,) if all runs of the batch share it, and otherwise (B, n). The runs must agree on
    which bounds are finite, and on which variables are fixed.

    Where `equations` is true, F_i = 0 must hold even at a bound, which then only confines x_i.
    `complementary` is the box of the other bounds.
    """

    def __init__(
        self, lower: Array, upper: Array, equations: Array | None = None, scale: Array | None = None
    ) -> None:
        self.scale = np.ones(lower.shape[-1]) if scale is None else scale
        self.shared = max(lower.ndim, upper.ndim, self.scale.ndim) == 1
        if not self.shared:
            lower, upper, self.scale = np.broadcast_arrays(lower, upper, self.scale)
        self.lower, self.upper = lower, upper
        low, high = (lower, upper) if self.shared else (lower[0], upper[0])
        self.has_lower, self.has_upper = np.isfinite(low), np.isfinite(high)
        self.moving = low < high
        self.fixed = (~self.moving).nonzero()[0]
        # None where no variable has such a bound.
        self.floor = compact(lower) if any_true(self.has_lower) else None
        self.ceiling = compact(upper) if any_true(self.has_upper) else None
        self.complementary, self.equations = self, None
        if equations is not None and any_true(equations & (self.has_lower | self.has_upper)):
            self.equations = equations
            self.complementary = Box(
                np.where(equations, -np.inf, lower), np.where(equations, np.inf, upper)
            )

    def take(self, runs: Array | slice) -> Self:
        """Return the box of these runs."""
        if self.shared:
            return self
        box = copy.copy(self)
        vars(box).pop("least_unit", None)
        box.lower, box.upper, box.scale = self.lower[runs], self.upper[runs], self.scale[runs]
        box.floor = None if self.floor is None else box.lower
        box.ceiling = None if self.ceiling is None else box.upper
        box.complementary = box if self.equations is None else self.complementary.take(runs)
        return box

    @cached_property
    def least_unit(self) -> Array:
        return unit_of(np.zeros(()), self.scale)

    def unit(self, x: Array) -> Array:
        """As `unit_of`."""
        return np.maximum(np.abs(x), self.least_unit)

    def clip(self, x: Array) -> Array:
        if self.floor is not None:
            x = np.maximum(x, self.floor)
        return x if self.ceiling is None else np.minimum(x, self.ceiling)

    def reflect(self, x: Array) -> Array:
        """Mirror x at the bound that it has crossed, and clip what is still outside."""
        return self.clip(2 * self.clip(x) - x)

    def violations(self, x: Array, f: Array) -> Array:
        """Return the natural residual of each row, shape (B, n); NaN where F is not finite.

        It is computed as clip(F, x - u, x - l), since the textbook x - clip(x - F, l, u) cancels
        at large x.
        """
        floor, ceiling = self.complementary.floor, self.complementary.ceiling
        r = f - f  # so that F = inf does not pass for "positive at the lower bound"
        r += f if floor is None else np.minimum(f, x - floor)
        return r if ceiling is None else np.maximum(r, x - ceiling)

    def residual(self, x: Array, f: Array) -> Array:
        """Return the largest violation of each run; infinite where F is not finite."""
        return np.fmin(max_abs_per_run(self.violations(x, f)), INFINITY)
