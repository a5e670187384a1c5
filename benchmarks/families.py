"""Seeded random problems with every kind of bound. Odd seeds are nonlinear."""

from collections.abc import Callable

import numpy as np

from problems import Problem
from problems.arrays import Array, apply


def monotone(seed: int) -> Problem:
    """Strongly monotone, so with exactly one solution."""
    rng, n = _draw(seed)
    A, B = rng.normal(size=(2, n, n))
    M = A[:, : n // 2] @ A[:, : n // 2].T + 3 * (B - B.T) + 10 ** rng.uniform(-2, 0) * np.eye(n)
    q, cubic = 10 * rng.normal(size=n), rng.random(n) * (seed % 2)
    return _boxed(rng, n, lambda X: apply(M, X) + q + cubic * X**3)


def general(seed: int) -> Problem:
    """Not monotone: with no solution, one, or several."""
    rng, n = _draw(seed)
    M, q, wave = rng.normal(size=(n, n)), rng.normal(size=n), 2 * rng.normal(size=n) * (seed % 2)
    return _boxed(rng, n, lambda X: apply(M, X) + q + wave * np.sin(X))


def unsolvable(seed: int) -> Problem:
    """F_0 is negative everywhere, though it may fade, and nothing bounds x_0 from above."""
    base = monotone(seed)
    tails = [np.ones_like, lambda x: np.exp(-x), lambda x: 1 / (1 + x * x), lambda x: 1e-9 + x * x]

    def F(X: Array) -> Array:
        return np.column_stack([-tails[seed % 4](X[:, 0]), base.F(X)[:, 1:]])  # type: ignore[operator]

    upper = np.append(np.inf, base.upper[1:])
    return Problem(F, base.starts, base.lower, upper, vectorized=True)


def _draw(seed: int) -> tuple[np.random.Generator, int]:
    rng = np.random.default_rng(seed)
    return rng, int(rng.integers(1, 13))


def _boxed(rng: np.random.Generator, n: int, F: Callable[[Array], Array]) -> Problem:
    kind, low = rng.integers(0, 9, n) // 2, rng.normal(size=n)  # free, lower, upper, both, fixed
    high = low + 3 * rng.random(n) * (kind < 4)
    lower, upper = (
        np.where((kind == 0) | (kind == 2), -np.inf, low),
        np.where(kind < 2, np.inf, high),
    )
    starts = rng.normal(size=(4, n)) * np.array([[1], [1], [10], [100]])
    return Problem(F, starts, lower, upper, vectorized=True)
