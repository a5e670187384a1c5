"""Two library problems as a user would write them: one point at a time, with no Jacobian."""

import numpy as np

from problems import Problem, load
from problems.arrays import Array

COST = np.array([5, 3, 8, 5, 1, 3, 7, 4, 6, 3.0])
BETA = np.array([1.2, 1, 0.9, 0.6, 1.5, 1, 0.7, 1.1, 0.95, 0.75])


def kojshin(x: Array) -> Array:
    a, b, c, d = x
    return np.array(
        [
            3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
            2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
            3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
            a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
        ]
    )


def nash(q: Array) -> Array:
    total = q.sum()
    price = (5000 / total) ** (1 / 1.2)
    return COST + (10 * q) ** (1 / BETA) - price + q * price / (1.2 * total)


PLAIN = {
    F.__name__: Problem(F, load(F.__name__).starts, 0, name=F.__name__) for F in (kojshin, nash)
}
