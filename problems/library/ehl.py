"""Elastohydrodynamic lubrication: the oil film between two elastic cylinders under load.

The unknowns are a free constant k and pressures p_1..p_N >= 0 on a grid of spacing dx over
[-3, 2]; p is 0 at every other node. At the midpoint s_m between nodes m and m + 1, m = 0..N,

    h_m = s_m^2 + k + 1 + (1/pi) sum_l w_l t ln|t| (p_(l+1) - p_(l-1)),   t = (l - m - 1/2) dx
    q_m = lambda h_m - h_m^3 exp(-alpha (p_m + p_(m+1))/2) (p_(m+1) - p_m)/dx

are the film's thickness and the flow, with trapezoid weights w_0..w_N. Reynolds' equation pairs
p_i with (q_i - q_(i-1))/dx, and the load balance pairs k with 1 - (2/pi) dx sum_i w_i p_i.

Source: M. M. Kostreva, "Elasto-hydrodynamic lubrication: a non-linear complementarity
problem", 1984. The three smaller problems are the same model on coarser grids.
"""

import numpy as np

from problems.arrays import Array, apply, dot
from problems.library._parts import labels
from problems.problem import Problem

INLET, OUTLET = -3.0, 2.0
ALPHA = 2.832  # growth of viscosity with pressure
LAMBDA = 6.057  # speed
K_START = 1.6
_SCRATCH = 2**15  # entries of the Jacobian's temporary, few enough to stay in the cache


def ehl_k40() -> Problem:
    return _lubrication("ehl_k40", [_hertz(40)])


def ehl_k60() -> Problem:
    return _lubrication("ehl_k60", [_hertz(60)])


def ehl_k80() -> Problem:
    return _lubrication("ehl_k80", [_hertz(80)])


def ehl_kost() -> Problem:
    tent = np.maximum(0.0, 1 - np.abs(_nodes(100) + 1) / 2)
    return _lubrication("ehl_kost", [_hertz(100), tent, np.zeros(100)])


def _nodes(N: int) -> Array:
    return INLET + (OUTLET - INLET) * np.arange(1, N + 1) / N  # dividing last keeps -1 and 1 exact


def _hertz(N: int) -> Array:
    """The pressure of dry contact, with a gentle ramp on the inlet side."""
    s = _nodes(N)
    return np.where(s < -1, 0.02 * (s - INLET), np.sqrt(np.maximum(0.0, 1 - s * s)))


def _lubrication(name: str, pressures: list[Array]) -> Problem:
    N = len(pressures[0])
    n, dx = N + 1, (OUTLET - INLET) / N
    index = np.arange(n)
    w = np.where((index == 0) | (index == N), 0.5, 1.0)
    t = (index - index[:, None] - 0.5) * dx
    kernel = w * t * np.log(np.abs(t)) / np.pi

    # h = rigid + H (k, p)
    rigid = (INLET + (index + 0.5) * dx) ** 2 + 1
    H = np.ones((n, n))
    H[:, 1:] = kernel[:, :-1]
    H[:, 1:-1] -= kernel[:, 2:]
    load = -2 / np.pi * dx * w
    load[0] = 0.0
    chunk = max(1, _SCRATCH // n**2)

    def film(X: Array) -> tuple[Array, Array, Array]:
        """At the midpoints: h, h^2 exp(-alpha p)/dx^2, and the rise in pressure."""
        p = np.zeros((len(X), n + 1))
        p[:, 1:-1] = X[:, 1:]
        left, right = p[:, :-1], p[:, 1:]
        h = apply(H, X) + rigid
        return h, np.exp(-ALPHA / 2 * (left + right)) * (h * h) / dx**2, right - left

    def F(X: Array) -> Array:
        h, ease, rise = film(X)
        flow = h * (LAMBDA / dx - ease * rise)  # q/dx
        out = np.empty(X.shape)
        out[:, 0] = 1.0 + dot(X, load)
        np.subtract(flow[:, 1:], flow[:, :-1], out=out[:, 1:])
        return out

    def jacobian(X: Array) -> Array:
        h, ease, rise = film(X)
        J = np.empty((len(X), n, n))
        J[:, 0] = load

        # Through h, each flow depends on every variable.
        by_h = LAMBDA / dx - 3.0 * ease * rise
        for first in range(0, len(X), chunk):
            rows = slice(first, first + chunk)
            slopes = np.einsum("bm,mj->bmj", by_h[rows], H)
            np.subtract(slopes[:, 1:], slopes[:, :-1], out=J[rows, 1:])

        # It also depends directly on the pressures to its left and right.
        conductance, thickening = ease * h, ALPHA / 2 * rise
        by_left, by_right = conductance * (thickening + 1.0), conductance * (thickening - 1.0)
        flat = J.reshape(len(X), n * n)
        flat[:, n + 1 :: n + 1] += by_left[:, 1:] - by_right[:, :-1]
        flat[:, n + 2 :: n + 1] += by_right[:, 1:-1]
        flat[:, 2 * n + 1 :: n + 1] -= by_left[:, 1:-1]
        return J

    starts = [np.append(K_START, p) for p in pressures]
    lower = np.append(-np.inf, np.zeros(N))
    names = ["k", *labels("p", N)]
    return Problem(F, starts, lower, jacobian=jacobian, names=names, name=name, vectorized=True)
