"""Mixed equilibria of a 7 x 7 game with payoffs A and B, which has no pure equilibrium.

This is a stand-in for MCPLIB's games, with its size but payoffs and starts of our own.

Probabilities x, y >= 0 pair with the regrets u - Ay and v - B'x, and the free payoffs u and v
with sum(x) - 1 and sum(y) - 1. F is affine, but not monotone.

Theory: C. E. Lemke and J. T. Howson, "Equilibrium Points of Bimatrix Games", 1964.
"""

import numpy as np

from problems.arrays import Array, apply
from problems.library._parts import constant_jacobian, labels, positions, read
from problems.problem import Problem


def games_like() -> Problem:
    data = read("games")
    m = len(data["A"])
    n = 2 * m + 2
    x, y, u, v = positions(m, m, 1, 1)
    linear = np.zeros((n, n))
    linear[x[:, None], y], linear[y[:, None], x] = -data["A"], -data["B"].T
    linear[x, u] = linear[u, x] = linear[y, v] = linear[v, y] = 1.0
    offset = np.repeat([0.0, -1.0], [2 * m, 2])

    def F(X: Array) -> Array:
        return apply(linear, X) + offset

    uniform = np.repeat([1 / m, 0.0], [2 * m, 2])
    pure = np.hstack([np.eye(m), np.eye(m), np.zeros((m, 2))])
    starts = np.vstack([uniform, pure, np.zeros(n), np.ones(n)])
    lower = np.repeat([0.0, -np.inf], [2 * m, 2])
    names = [*labels("x", m), *labels("y", m), "u", "v"]
    jacobian = constant_jacobian(linear)
    return Problem(
        F, starts, lower, jacobian=jacobian, names=names, name="games_like", vectorized=True
    )
