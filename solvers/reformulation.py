"""The Fischer-Burmeister equations Phi(x) = 0.

phi(a, b) = hypot(a, b) - a - b vanishes exactly when a >= 0, b >= 0 and ab = 0. Then

    inner_i = phi(u_i - x_i, -F_i)     or  F_i       without an upper bound,
    Phi_i   = phi(x_i - l_i, inner_i)  or  -inner_i  without a lower bound,

which gives the four cases of Kanzow, "Global optimization techniques for mixed complementarity
problems". Since phi(a, b) tends to -b as a grows, a missing bound is simply a very distant one.
The penalised form, (1 - w) phi(a, b) - w max(a, 0) max(b, 0), is from Chen, Chen and Kanzow,
"A penalized Fischer-Burmeister NCP-function"; we divide it by 1 - w.
"""

import sys
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from problems.arrays import HALF, ONE, ZERO, Array, dot
from problems.bounds import Box, compact

DISTANT = 1e100  # stands for a missing bound; its square is still finite
# This keeps hypot(a, b) off zero, and picks the derivative along a = b at the kink.
TINY = np.array(1e-150)
PIECE_ENTRIES = 2**14  # at a time: temporaries then stay in the cache, which halves the time

Weight = Array | float


def fischer_burmeister(a: Array, b: Array, weight: Weight | None = None) -> Array:
    """Return phi(a, b) - weight max(a, 0) max(b, 0); NaN where b is not finite.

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
        hi *= np.maximum(lo, ZERO)
        value -= hi
    return value


def _partials(a: Array, b: Array, weight: Weight | None) -> tuple[Array, Array]:
    """Return the derivatives of `fischer_burmeister` by a and by b."""
    a, b = a + TINY, b + TINY
    radius = np.sqrt(a * a + b * b)
    by_a, by_b = a / radius - ONE, b / radius - ONE
    if weight is not None:
        active = (np.minimum(a, b) > TINY) * weight
        by_a -= active * b
        by_b -= active * a
    return by_a, by_b


class Reformulation:
    """Phi and its Newton matrix, for given bounds and the weight w = `penalty`.

    x and f are (runs, n). Where a method takes `unit`, it divides the distances to the bounds.
    """

    def __init__(self, box: Box, penalty: float) -> None:
        self.box, self.penalty = box, penalty
        self.runs_at_once = (
            max(1, PIECE_ENTRIES // max(len(box.moving), 1)) if box.shared else sys.maxsize
        )
        box, self.fixed = box.complementary, box.fixed
        self.floor = None if box.floor is None else _row(np.maximum(box.floor, -DISTANT))
        self.ceiling = None if box.ceiling is None else _row(np.minimum(box.ceiling, DISTANT))
        weight = penalty / (1 - penalty)
        self.floor_weight = _row(compact(weight * box.has_lower)) if penalty else None
        self.ceiling_weight = _row(compact(weight * box.has_upper)) if penalty else None

    @staticmethod
    def of(box: Box, penalty: float) -> "Reformulation":
        """Like the constructor, but it reuses the last few for bounds that all runs share."""
        return _kept(box, penalty) if box.shared else Reformulation(box, penalty)

    def take(self, runs: Array | slice) -> "Reformulation":
        """Return the reformulation for these runs of the batch."""
        return self if self.box.shared else Reformulation(self.box.take(runs), self.penalty)

    def merit(self, x: Array, f: Array) -> Array:
        """Return Psi, half the squared norm of Phi."""
        phi = self.phi(x, f)
        return HALF * dot(phi, phi)

    def phi(self, x: Array, f: Array, unit: Array | None = None) -> Array:
        if len(x) > self.runs_at_once:
            return np.concatenate([self.phi(*piece) for piece in self._pieces(x, f, unit)])
        if self.ceiling is not None:
            f = fischer_burmeister(_per(self.ceiling - x, unit), -f, self.ceiling_weight)
        if self.floor is None:
            return -f
        return fischer_burmeister(_per(x - self.floor, unit), f, self.floor_weight)

    def partials(self, x: Array, f: Array, unit: Array | None = None) -> tuple[Array, Array]:
        """Return (by_x, by_f) such that H = diag(by_x) + diag(by_f) F'(x)."""
        if len(x) > self.runs_at_once:
            parts = [self.partials(*piece) for piece in self._pieces(x, f, unit)]
            by_x, by_f = map(np.concatenate, zip(*parts, strict=True))
            return by_x, by_f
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

    def _pieces(self, x: Array, f: Array, unit: Array | None) -> Iterator[tuple[Any, ...]]:
        """Yield the arguments for a few runs at a time."""
        for first in range(0, len(x), self.runs_at_once):
            part = slice(first, first + self.runs_at_once)
            yield x[part], f[part], None if unit is None else np.broadcast_to(unit, x.shape)[part]


_kept = lru_cache(maxsize=4)(Reformulation)


def _row(values: Any) -> Array:
    """Return a vector as (1, n), which NumPy need not broadcast for a single run."""
    return values[None] if np.ndim(values) == 1 else np.asarray(values)


def _per(value: Array, unit: Array | None) -> Array:
    return value if unit is None else value / unit
