"""A Cournot market: ten firms choose outputs q >= 0 of one good.

Total output Q sells at the price P = (5000 / Q)^(1/gamma). Marginal cost less marginal revenue is

    F_i = c_i + (L q_i)^(1/beta_i) - P + q_i P / (gamma Q).

F is undefined at Q = 0. Where beta_i > 1, its slope is infinite at q_i = 0.

Sources: F. H. Murphy, H. D. Sherali and A. L. Soyster, "A mathematical programming approach for
determining oligopolistic market equilibrium", 1982; P. T. Harker, "Accelerating the convergence of
the diagonalization and projection algorithms for finite-dimensional variational inequalities",
1988; MCPLIB.
"""

import numpy as np

from problems.arrays import Array, dot
from problems.library._parts import labels, read
from problems.problem import Problem

FIRMS = 10


def nash() -> Problem:
    data = read("nash")
    # Rows and 0-d arrays: at one point, NumPy then has nothing to broadcast or convert.
    c, power, ones = data["c"][None], 1 / data["beta"][None], np.ones(FIRMS)
    L, scale = np.array(float(data["L"])), np.array(float(data["demand_scale"]))
    inverse_gamma = np.array(1 / data["gamma"])
    cost_slope, slope_power, bend = L * power, power - 1, np.array(1 + inverse_gamma)

    def market(X: Array) -> tuple[Array, Array, Array]:
        """Q, P and -dP/dQ, as columns."""
        Q = dot(X, ones)[:, None]
        P = (scale / Q) ** inverse_gamma
        return Q, P, inverse_gamma * P / Q

    def F(X: Array) -> Array:
        _, P, fall = market(X)
        out = (L * X) ** power
        out += c
        out -= P
        out += fall * X
        return out

    def jacobian(X: Array) -> Array:
        Q, _, fall = market(X)
        cross = fall - (bend * fall / Q) * X  # dF_i/dq_j, the same for every j but i
        J = cross.repeat(FIRMS, axis=1)
        J[:, :: FIRMS + 1] = cost_slope * (L * X) ** slope_power + fall + cross
        return J.reshape(len(X), FIRMS, FIRMS)

    names = labels("q", FIRMS)
    return Problem(
        F, data["starts"], 0.0, jacobian=jacobian, names=names, name="nash", vectorized=True
    )
