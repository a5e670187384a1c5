"""Price competition among 14 brands of painkiller, for 30 consumers who choose by a logit rule.

With D_ij the squared distance of brand j's recipe from consumer i's ideal, i buys j with the chance

    S_ij = E_ij / (K + sum_m E_im),      E_ij = exp(-chi (w_i p_j + v_i D_ij + b_i)).

The price p_j >= cost_j pairs with minus the slope of the brand's profit,

    F_j = -mean_i S_ij (1 - chi w_i (p_j - cost_j) (1 - S_ij)).

The price of brand 8 is fixed. F_j vanishes as p_j grows, so very high prices have a small residual
without being an equilibrium.

Sources: S. C. Choi, W. S. DeSarbo and P. T. Harker, "Product Positioning under Price Competition",
Management Science 36, 1990; MCPLIB.
"""

import numpy as np

from problems.arrays import Array, apply
from problems.library._parts import labels, read
from problems.problem import Problem

BRANDS, CONSUMERS = 14, 30


def choi() -> Problem:
    data = read("choi")
    chi, K, cost = data["chi"], data["K"], data["cost"]
    distance = ((data["amount"][:, None] - data["ideal"]) ** 2).sum(axis=2)
    appeal, aversion = -chi * (data["v"] * distance + data["b"]), chi * data["w"]
    mean, ones, brands = np.full(CONSUMERS, 1 / CONSUMERS), np.ones(BRANDS), np.arange(BRANDS)

    def choices(X: Array) -> tuple[Array, Array]:
        """S and chi w (p - cost), both (B, brands, consumers)."""
        E = np.exp(appeal - aversion * X[:, :, None])
        return E / (K + np.vecmat(ones, E))[:, None], aversion * (X - cost)[:, :, None]

    def F(X: Array) -> Array:
        S, margin = choices(X)
        return apply(S * (margin * (1 - S) - 1), mean)

    def jacobian(X: Array) -> Array:
        S, margin = choices(X)
        by_share = margin * (1 - 2 * S) - 1
        response = aversion * S  # dS_j/dp_m = response_j (S_m - [j = m])
        J = (by_share * response * mean) @ S.transpose(0, 2, 1)  # one product for each row
        J[:, brands, brands] += apply(response * (1 - S - by_share), mean)
        return J

    start, lower, upper = cost + 0.01, cost.copy(), np.full(BRANDS, np.inf)
    fixed = data["fixed_brand"] - 1
    start[fixed] = lower[fixed] = upper[fixed] = data["fixed_price"]
    names = labels("p", BRANDS)
    return Problem(
        F, start, lower, upper, jacobian=jacobian, names=names, name="choi", vectorized=True
    )
