"""The PIES energy market: a linear programme of supply that faces price-dependent demand.

Coal and crude oil are produced in steps of rising cost, using scarce capital and steel. Crude is
refined into light and heavy oil, and the three fuels are shipped to two markets. With activities x
(production and shipments), prices v, and A the net output of each priced item per unit of activity,

    x pairs with cost - A'v,      v pairs with Ax + resource limits - demand(p).

Demand for fuel g in a market is q0_g prod_h (p_h / p0_h)^elasticity_gh, defined for p > 0.

Sources: W. W. Hogan, "Energy Policy Models for Project Independence", Computers & Operations
Research 2, 1975; MCPLIB.
"""

from typing import Any

import numpy as np

from problems.arrays import Array, apply
from problems.library._parts import Template, labels, positions, read
from problems.problem import Problem

BLOCKS: dict[str, tuple[Any, ...]] = {
    "coal": (2, 3),  # production, by region and cost step
    "oil": (2, 2),
    "ct": (2, 2),  # shipments of coal, crude, light and heavy oil, by origin and destination
    "ot": (2, 2),
    "lt": (2, 2),
    "ht": (2, 2),
    "p": (("coal", "light", "heavy"), 2),  # prices, by fuel and market
    "mu": (("capital", "steel"),),
    "cv": (2,),  # values of coal, crude, light and heavy oil at their origins
    "ov": (2,),
    "lv": (2,),
    "hv": (2,),
}
N = 42
PRICES = slice(26, 32)


def pies() -> Problem:
    data = read("pies")
    blocks = [labels(symbol, *axes) for symbol, axes in BLOCKS.items()]
    at = dict(zip(BLOCKS, positions(*map(len, blocks)), strict=True))
    linear, offset = _supply(data, at)
    elasticity = np.kron(data["elasticity"], np.eye(2))  # the markets do not interact
    q0, p0 = data["q0"].repeat(2), data["p0"].repeat(2)
    template = Template(linear, demand=(at["p"][:, None], at["p"]))

    def demand(X: Array) -> Array:
        return q0 * np.exp(apply(elasticity, np.log(X[:, PRICES] / p0)))

    def F(X: Array) -> Array:
        out = apply(linear, X) + offset
        out[:, PRICES] -= demand(X)
        return out

    def jacobian(X: Array) -> Array:
        slopes = -elasticity * demand(X)[:, :, None] / X[:, None, PRICES]
        return template.fill(len(X), demand=slopes)

    lower, upper = np.zeros(N), np.full(N, np.inf)
    lower[PRICES], lower[at["cv"][0] :] = data["price_floor"], -np.inf
    upper[at["coal"]], upper[at["oil"]] = data["coal_max"].ravel(), data["oil_max"].ravel()
    starts, names = data["starts"], [name for block in blocks for name in block]
    return Problem(
        F, starts, lower, upper, jacobian=jacobian, names=names, name="pies", vectorized=True
    )


def _supply(data: dict[str, Any], at: dict[str, Array]) -> tuple[Array, Array]:
    """F without demand, as a matrix and an offset. `at` holds the positions of each block."""
    A, offset = np.zeros((N, N)), np.zeros(N)
    coal, oil, ct, ot, lt, ht = (at[key].reshape(BLOCKS[key]) for key in list(BLOCKS)[:6])
    p, mu = at["p"].reshape(3, 2), at["mu"]
    cv, ov, lv, hv = (at[key][:, None] for key in ("cv", "ov", "lv", "hv"))
    for fuel, made, value in (("coal", coal, cv), ("oil", oil, ov)):
        A[value, made], A[mu[:, None, None], made] = 1.0, -data[f"{fuel}_use"]
        offset[made] = data[f"{fuel}_cost"]
    for g, (fuel, sent, value) in enumerate(
        [("coal", ct, cv), ("light", lt, lv), ("heavy", ht, hv)]
    ):
        A[value, sent], A[p[g], sent] = -1.0, 1.0
        offset[sent] = data[f"{fuel}_ship"]
    A[ov, ot], A[lv.T, ot], A[hv.T, ot] = -1.0, data["light_yield"], data["heavy_yield"]
    offset[ot], offset[mu] = data["crude_ship"] + data["refine_cost"], data["resource_limit"]
    return A - A.T, offset
