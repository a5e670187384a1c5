"""The bounds, the natural residual, and the Fischer-Burmeister equations Phi(x) = 0.

phi(a, b) = hypot(a, b) - a - b vanishes exactly when a >= 0, b >= 0 and ab = 0. Then

    inner_i = phi(u_i - x_i, -F_i)     or  F_i       without an upper bound,
    Phi_i   = phi(x_i - l_i, inner_i)  or  -inner_i  without a lower bound,

which gives the four cases of Kanzow, "Global optimization techniques for mixed complementarity
problems". Since phi(a, b) tends to -b as a grows, a missing bound is simply a very distant one.
The penalised form, (1 - w) phi(a, b) - w max(a, 0) max(b, 0), is from Chen, Chen and Kanzow,
"A penalized Fischer-Burmeister NCP-function"; we divide it by 1 - w.
"""

import numpy as np

from problems.arrays import Array, every, largest, some

DISTANT = 1e100
TINY = 1e-150  # keeps hypot(a, b) off zero, and picks the derivative along a = b at the kink

Weight = Array | float


def fischer_burmeister(a: Array, b: Array, weight: Weight | None = None) -> Array:
    """phi(a, b) - weight max(a, 0) max(b, 0); NaN where b is not finite.

    The textbook form cancels: (1e12, 1e-5) would pass for a root. With lo and hi the smaller and
    larger argument, hypot - |hi| = lo^2 / (hypot + |hi|) does not.
    """
    lo, hi = np.minimum(a, b), np.maximum(a, b)
    size, value = np.abs(hi), lo * lo
    value /= np.sqrt(hi * hi + value) + size + TINY
    size -= hi
    value += size
    value -= lo
    if weight is not None:
        hi *= weight
        hi *= np.maximum(lo, 0.0)
        value -= hi
    return value


def _partials(a: Array, b: Array, weight: Weight | None) -> tuple[Array, Array]:
    a, b = a + TINY, b + TINY
    radius = np.sqrt(a * a + b * b)
    by_a, by_b = a / radius - 1.0, b / radius - 1.0
    if weight is not None:
        active = (np.minimum(a, b) > TINY) * weight
        by_a -= active * b
        by_b -= active * a
    return by_a, by_b


def _compact(values: Array) -> Weight:
    """A scalar where all entries agree: NumPy broadcasts a short vector slowly."""
    return float(values[0]) if every(values == values[0]) else values


class Box:
    """The bounds l <= x <= u.

    Where `equations` is true, F_i = 0 must hold even at a bound, which then only confines x_i.
    `complementary` is the box of the other bounds.
    """

    def __init__(self, lower: Array, upper: Array, equations: Array | None = None) -> None:
        self.lower, self.upper = lower, upper
        self.has_lower, self.has_upper = np.isfinite(lower), np.isfinite(upper)
        self.fixed = (lower == upper).nonzero()[0]
        # None where no variable has such a bound.
        self.floor = _compact(lower) if some(self.has_lower) else None
        self.ceiling = _compact(upper) if some(self.has_upper) else None
        self.complementary, self.equations = self, None
        if equations is not None and some(equations & (self.has_lower | self.has_upper)):
            self.equations = equations
            self.complementary = Box(
                np.where(equations, -np.inf, lower), np.where(equations, np.inf, upper)
            )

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
        return np.fmin(largest(self.violations(x, f)), np.inf)


class Reformulation:
    """Phi and its Newton matrix. `unit`, if given, divides the distances to the bounds."""

    def __init__(self, box: Box, penalty: float) -> None:
        box, self.fixed = box.complementary, box.fixed
        self.floor = None if box.floor is None else np.maximum(box.floor, -DISTANT)
        self.ceiling = None if box.ceiling is None else np.minimum(box.ceiling, DISTANT)
        weight = penalty / (1 - penalty)
        self.floor_weight = _compact(weight * box.has_lower) if penalty else None
        self.ceiling_weight = _compact(weight * box.has_upper) if penalty else None

    def phi(self, x: Array, f: Array, unit: Array | None = None) -> Array:
        if self.ceiling is not None:
            f = fischer_burmeister(_per(self.ceiling - x, unit), -f, self.ceiling_weight)
        if self.floor is None:
            return -f
        return fischer_burmeister(_per(x - self.floor, unit), f, self.floor_weight)

    def partials(self, x: Array, f: Array, unit: Array | None = None) -> tuple[Array, Array]:
        """(by_x, by_f) such that H = diag(by_x) + diag(by_f) F'(x)."""
        if self.ceiling is not None:
            room = _per(self.ceiling - x, unit)
            by_room, by_minus_f = _partials(room, -f, self.ceiling_weight)
            f = fischer_burmeister(room, -f, self.ceiling_weight)
        if self.floor is None:
            by_x, by_f = np.zeros_like(x), np.full_like(x, -1.0)
        else:
            by_x, by_f = _partials(_per(x - self.floor, unit), f, self.floor_weight)
        if self.ceiling is not None:
            by_x -= by_f * by_room
            by_f *= -by_minus_f
        if len(self.fixed):
            by_x[:, self.fixed], by_f[:, self.fixed] = -1.0, 0.0
        return _per(by_x, unit), by_f


def _per(value: Array, unit: Array | None) -> Array:
    return value if unit is None else value / unit
