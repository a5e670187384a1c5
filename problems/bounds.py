"""The bounds of a batch, the scale of its variables, and the natural residual."""

import copy
from functools import cached_property
from typing import Self

import numpy as np

from problems.arrays import Array, all_true, any_true, max_abs_per_run


def compact(values: Array) -> Array | float:
    """A scalar where all entries of a vector agree: NumPy broadcasts a short vector slowly."""
    return float(values[0]) if values.ndim == 1 and all_true(values == values[0]) else values


def unit_of(x: Array, scale: Array) -> Array:
    """What a change in x is measured against: |x|, or near 0 the variable's scale up to 1."""
    return np.maximum(np.abs(x), np.clip(scale, 1e-9, 1.0))


def scale_of(start: Array, lower: Array, upper: Array) -> Array:
    size = np.abs(np.minimum(np.maximum(start, lower), upper))
    return np.where(
        size > 1e-13, size, np.minimum(np.where(lower < upper, upper - lower, 1.0), 1.0)
    )


class Box:
    """The bounds l <= x <= u, and each variable's `scale`: its typical size.

    Each is (n,) if all rows of the batch share it, and otherwise (B, n). The rows must agree on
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

    def take(self, rows: Array | slice) -> Self:
        """The box of these rows."""
        if self.shared:
            return self
        box = copy.copy(self)
        vars(box).pop("least_unit", None)
        box.lower, box.upper, box.scale = self.lower[rows], self.upper[rows], self.scale[rows]
        box.floor = None if self.floor is None else box.lower
        box.ceiling = None if self.ceiling is None else box.upper
        box.complementary = box if self.equations is None else self.complementary.take(rows)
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
        """The natural residual by row, as clip(F, x - u, x - l).

        The textbook x - clip(x - F, l, u) cancels at large x. NaN where F is not finite.
        """
        floor, ceiling = self.complementary.floor, self.complementary.ceiling
        r = f - f  # so that F = inf does not pass for "positive at the lower bound"
        r += f if floor is None else np.minimum(f, x - floor)
        return r if ceiling is None else np.maximum(r, x - ceiling)

    def residual(self, x: Array, f: Array) -> Array:
        """The largest violation; infinite where F is not finite."""
        return np.fmin(max_abs_per_run(self.violations(x, f)), np.inf)
