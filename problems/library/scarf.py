"""Scarf's economy of 14 goods, 26 linear activities and 4 Cobb-Douglas consumers.

With net outputs A, endowments E and budget shares S, prices p and activity levels y pair as

    p with Ay + E1 - (S E'p)/p      excess supply; only the first 7 goods are consumed
    y with -A'p                     loss per unit of activity

Consumed goods have a price floor of 1e-5, just above the pole of demand. Walras' law makes the
first market redundant. `scarfbnum` drops it and sets p_1 = 1. `scarfbsum_like` replaces it by
sum(p) = 1, and is a stand-in for MCPLIB's scarfbsum: that normalisation and the starts are ours.
`hansmcp` keeps every market, fixes p_1 = 1 by its bounds, and makes the incomes E'p variables.

Source: H. Scarf with T. Hansen, "The Computation of Economic Equilibria", 1973, with the numbers
of the GAMS library model hansmcp.
"""

import numpy as np

from problems.arrays import Array, apply
from problems.library._parts import Template, labels, read
from problems.problem import Problem

GOODS, ACTIVITIES, CONSUMERS = 14, 26, 4
CONSUMED = 7  # the first goods
OWNED = slice(10, 13)  # the goods that consumers are endowed with


class _Economy:
    """The data, and F without demand as `linear` (p, y) + `offset`."""

    def __init__(self) -> None:
        data = read("scarf")
        A, weight = data["A"], data["weight"]
        self.endowment: Array = data["endowment"]
        self.share: Array = (weight / weight.sum(axis=0))[:CONSUMED]
        self.linear = np.block(
            [[np.zeros((GOODS, GOODS)), A], [-A.T, np.zeros((ACTIVITIES, ACTIVITIES))]]
        )
        self.offset = np.append(self.endowment.sum(axis=1), np.zeros(ACTIVITIES))
        self.lower = np.where(np.arange(GOODS + ACTIVITIES) < CONSUMED, data["price_floor"], 0.0)
        self.names = labels("p", data["goods"]) + labels("y", data["activities"])


def hansmcp() -> Problem:
    economy = _Economy()
    share, first = economy.share, GOODS + ACTIVITIES  # the position of the first income
    i = np.arange(first + CONSUMERS)
    linear = np.pad(economy.linear, (0, CONSUMERS))
    linear[first:, :GOODS], linear[first:, first:] = -economy.endowment.T, np.eye(CONSUMERS)
    offset, bought = np.pad(economy.offset, (0, CONSUMERS)), i[:CONSUMED]
    template = Template(linear, own=(bought, bought), income=(bought[:, None], i[first:]))

    def F(X: Array) -> Array:
        out = apply(linear, X) + offset
        out[:, :CONSUMED] -= apply(share, X[:, first:]) / X[:, :CONSUMED]
        return out

    def jacobian(X: Array) -> Array:
        p = X[:, :CONSUMED]
        own = apply(share, X[:, first:]) / (p * p)
        return template.fill(len(X), own=own, income=-share / p[:, :, None])

    start, lower = np.ones(len(i)), np.pad(economy.lower, (0, CONSUMERS))
    upper = np.full(len(i), np.inf)
    lower[0] = upper[0] = 1.0
    names = economy.names + labels("income", CONSUMERS)
    return Problem(
        F, start, lower, upper, jacobian=jacobian, names=names, name="hansmcp", vectorized=True
    )


def scarfbnum() -> Problem:
    economy = _Economy()
    offset = economy.offset + economy.linear[:, 0]
    return _without_incomes("scarfbnum", economy, economy.linear, offset, price=1.0, skip=1)


def scarfbsum_like() -> Problem:
    economy = _Economy()
    linear, offset = economy.linear.copy(), economy.offset.copy()
    linear[0], offset[0] = np.arange(len(offset)) < GOODS, -1.0
    return _without_incomes("scarfbsum_like", economy, linear, offset, price=1 / GOODS, skip=0)


def _without_incomes(
    name: str, economy: _Economy, linear: Array, offset: Array, *, price: float, skip: int
) -> Problem:
    """The affine map less demand for goods 2..7, without the first `skip` variables and rows.

    Both starts have every price at `price`.
    """
    linear, offset = linear[skip:, skip:].copy(), offset[skip:]
    bought = slice(1 - skip, CONSUMED - skip)
    owned = slice(OWNED.start - skip, OWNED.stop - skip)
    spending = apply(economy.endowment[OWNED], economy.share[1:])  # per unit of an owned price
    i = np.arange(len(offset))
    template = Template(linear, own=(i[bought], i[bought]), income=(i[bought, None], i[owned]))

    def F(X: Array) -> Array:
        out = apply(linear, X) + offset
        out[:, bought] -= apply(spending, X[:, owned]) / X[:, bought]
        return out

    def jacobian(X: Array) -> Array:
        p = X[:, bought]
        own = apply(spending, X[:, owned]) / (p * p)
        return template.fill(len(X), own=own, income=-spending / p[:, :, None])

    starts = [np.repeat([price, level], [GOODS - skip, ACTIVITIES]) for level in (1.0, 0.0)]
    lower, names = economy.lower[skip:], economy.names[skip:]
    return Problem(F, starts, lower, jacobian=jacobian, names=names, name=name, vectorized=True)
