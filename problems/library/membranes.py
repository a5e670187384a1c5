"""Membranes over the unit square, held at height 0 on the edge, on a grid of size x size points.

With spacing h and the five-point stencil L v = 4 v - (the four neighbours),

    obstacle:  F = L v - h^2,            s^3 <= v <= s^2 + 0.2,  s = sin(9.2 x) sin(9.3 y)
    bratu:     F = L v - 10 h^2 exp(v),  0 <= v <= 1

F is of size h^2, so a fine grid needs a tolerance well below 1e-6.

Source: S. P. Dirkse and M. C. Ferris, "MCPLIB: a collection of nonlinear mixed complementarity
problems", 1995.
"""

from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from problems.arrays import Array
from problems.errors import InputError
from problems.library._parts import labels
from problems.problem import Problem

MAX_SIZE = 2000


def obstacle(size: int = 50) -> Problem:
    L, h = _stencil(size)
    along = h * np.arange(1, size + 1)
    s = np.outer(np.sin(9.2 * along), np.sin(9.3 * along)).ravel()
    return Problem(
        lambda v: L @ v - h * h,
        np.maximum(s**3, 0),
        s**3,
        s**2 + 0.2,
        jacobian=lambda v: L,
        names=labels("v", size, size),
        name="obstacle",
    )


def bratu(size: int = 75) -> Problem:
    L, h = _stencil(size)

    def force(v: Array) -> Array:
        return 10 * h * h * np.exp(v)

    return Problem(
        lambda v: L @ v - force(v),
        np.full(size * size, 0.5),
        0,
        1,
        jacobian=lambda v: L - sparse.diags_array(force(v)),
        names=labels("v", size, size),
        name="bratu",
    )


def _stencil(size: Any) -> tuple[Any, float]:
    if not isinstance(size, Integral) or not 1 <= int(size) <= MAX_SIZE:
        raise InputError(f"size must be a whole number from 1 to {MAX_SIZE}, not {size!r}")
    size = int(size)
    line = 2 * sparse.eye_array(size) - sparse.eye_array(size, k=1) - sparse.eye_array(size, k=-1)
    return sparse.kronsum(line, line, format="csr"), 1 / (size + 1)
