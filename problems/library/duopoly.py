"""A symmetric Markov equilibrium of two firms that compete for a lead in quality.

This is a stand-in for MCPLIB's duopoly, with its size but a model and numbers of our own.

A firm with lead s = -10..10 has value V_s, price p_s and research effort x_s; its rival has lead
-s. Its market share is D = logistic(g s - p_s + p_(-s)). The lead rises at the rate
up = mu D + x_s, gaining G = V_(s+1) - V_s, and falls at the rate down = mu (1 - D) + x_(-s),
losing H = V_s - V_(s-1). G and H are 0 past the ends. The pairs are

    V free        r V - (p - c) D + k1 x + k2 x^2/2 - up G + down H
    p >= 0        (1 - D)(p - c + mu (G + H)) - 1
    0 <= x <= 1   k1 + k2 x - G

In the spirit of C. Budd, C. Harris and J. Vickers, "A Model of the Evolution of Duopoly: Does
the Asymmetry between Firms Tend to Increase or Decrease?", 1993, and L. Cabral and M. Riordan,
"The Learning Curve, Market Dominance, and Predatory Pricing", 1994.
"""

import numpy as np

from problems.arrays import Array
from problems.library._parts import Template, labels, positions
from problems.problem import Problem

DISCOUNT = 0.05  # r
UNIT_COST = 2.0  # c
QUALITY = 0.3  # g
MU = 1.0
K1, K2 = 1.0, 4.0
MAX_EFFORT = 1.0
LEADS = range(-10, 11)


def duopoly_like() -> Problem:
    m, level = len(LEADS), LEADS.index(0)
    iV, ip, ix = positions(m, m, m)
    appeal = QUALITY * np.array(LEADS)
    can_rise, can_fall = 1.0 * (iV < m - 1), 1.0 * (iV > 0)
    ends = can_fall - can_rise  # the derivative of G + H by V_s
    uneven = 1.0 * (iV != level)  # at s = 0 both prices are one variable, and D stays 1/2
    constant = np.zeros((3 * m, 3 * m))
    constant[ix, ix], constant[ix, iV], constant[ix[:-1], iV[1:]] = K2, can_rise, -1.0
    template = Template(
        constant,
        V_V=(iV, iV),
        V_above=(iV[:-1], iV[1:]),
        V_below=(iV[1:], iV[:-1]),
        V_rival_p=(iV, ip[::-1]),
        V_p=(iV, ip),
        V_rival_x=(iV, ix[::-1]),
        V_x=(iV, ix),
        p_V=(ip, iV),
        p_above=(ip[:-1], iV[1:]),
        p_below=(ip[1:], iV[:-1]),
        p_rival_p=(ip, ip[::-1]),
        p_p=(ip, ip),
    )

    def state(X: Array) -> tuple[Array, ...]:
        """V, x, D, G, H, and the worth of a sale, p - c + mu (G + H)."""
        V, p, x = X[:, :m], X[:, m : 2 * m], X[:, 2 * m :]
        D = 0.5 + 0.5 * np.tanh(0.5 * (appeal - p + p[:, ::-1]))  # a logistic without overflow
        steps = np.zeros((len(X), m + 1))
        np.subtract(V[:, 1:], V[:, :-1], out=steps[:, 1:-1])
        G, H = steps[:, 1:], steps[:, :-1]
        return V, x, D, G, H, p - UNIT_COST + MU * (G + H)

    def F(X: Array) -> Array:
        V, x, D, G, H, worth = state(X)
        net = K1 - G
        value = DISCOUNT * V - D * worth + x * (net + K2 / 2 * x) + (MU + x[:, ::-1]) * H
        return np.concatenate((value, (1.0 - D) * worth - 1.0, net + K2 * x), axis=1)

    def jacobian(X: Array) -> Array:
        _, x, D, G, H, worth = state(X)
        rest = 1.0 - D
        push = MU * rest
        up, down = MU * D + x, push + x[:, ::-1]
        shift = uneven * D * rest * worth
        by_effort = K1 + K2 * x - G
        by_effort[:, level] += H[:, level]
        # The rival's entries come first, since at s = 0 the firm's own must replace them.
        return template.fill(
            len(X),
            V_rival_p=-shift,
            V_rival_x=H,
            p_rival_p=-shift,
            V_V=DISCOUNT + can_rise * up + can_fall * down,
            V_above=-up[:, :-1],
            V_below=-down[:, 1:],
            V_p=shift - D,
            V_x=by_effort,
            p_V=ends * push,
            p_above=push[:, :-1],
            p_below=-push[:, 1:],
            p_p=rest + shift,
        )

    start = np.repeat([0.0, UNIT_COST + 2, 0.0], m)
    lower, upper = np.repeat([[-np.inf, 0.0, 0.0], [np.inf, np.inf, MAX_EFFORT]], m, axis=1)
    names = labels("V", LEADS) + labels("p", LEADS) + labels("x", LEADS)
    return Problem(
        F, start, lower, upper, jacobian=jacobian, names=names, name="duopoly_like", vectorized=True
    )
