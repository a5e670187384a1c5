"""Kojima's quadratic problems on x >= 0, which differ in three coefficients:

    F1 = 3 x1^2 + 2 x1 x2 + 2 x2^2 +   x3 + 3 x4 - 6
    F2 = 2 x1^2 +   x1    +   x2^2 + a x3 + 2 x4 - 2
    F3 = 3 x1^2 +   x1 x2 + 2 x2^2 + 2 x3 + b x4 - c
    F4 =   x1^2           + 3 x2^2 + 2 x3 + 3 x4 - 3

`josephy` has (a, b, c) = (3, 3, 1). `kojshin` has (10, 9, 9) and two solutions, one of them
degenerate. Neither is monotone, and at the origin neither linearisation has a solution.

Sources: N. H. Josephy, "Newton's Method for Generalized Equations", 1979; M. Kojima and S. Shindo,
"Extension of Newton and quasi-Newton methods to systems of PC^1 equations", 1986; MCPLIB.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.library._parts import labels
from problems.problem import Problem

FEW = 16  # up to this many rows, Python's floats are faster than NumPy's calls
BLOCK = 2048  # rows at a time, so that the temporaries stay in the cache
STARTS = [
    [0, 0, 0, 0],
    [1, 1, 1, 1],
    [100, 100, 100, 100],
    [1, 0, 1, 0],
    [1, 0, 0, 0],
    [0, 1, 1, 0],
    [0, 1, 0, 1],
    [1.25, 0, 0, 0.5],
]


def josephy() -> Problem:
    return _kojima("josephy", a=3.0, b=3.0, c=1.0)


def kojshin() -> Problem:
    return _kojima("kojshin", a=10.0, b=9.0, c=9.0)


def _kojima(name: str, *, a: float, b: float, c: float) -> Problem:
    def values(x1: Any, x2: Any, x3: Any, x4: Any) -> tuple[Any, ...]:
        x11, x12, x22 = x1 * x1, x1 * x2, x2 * x2
        shared, two_x3, three_x4 = 3.0 * x11 + x12 + 2.0 * x22, 2.0 * x3, 3.0 * x4
        return (
            shared + x12 + x3 + three_x4 - 6.0,
            2.0 * x11 + x1 + x22 + a * x3 + 2.0 * x4 - 2.0,
            shared + two_x3 + b * x4 - c,
            x11 + 3.0 * x22 + two_x3 + three_x4 - 3.0,
        )

    def slopes(x1: Any, x2: Any, x3: Any, x4: Any) -> tuple[Any, ...]:
        two_x1, six_x1, two_x2, four_x2 = 2.0 * x1, 6.0 * x1, 2.0 * x2, 4.0 * x2
        return (
            *(six_x1 + two_x2, two_x1 + four_x2, 1.0, 3.0),
            *(4.0 * x1 + 1.0, two_x2, a, 2.0),
            *(six_x1 + x2, x1 + four_x2, 2.0, b),
            *(two_x1, 6.0 * x2, 2.0, 3.0),
        )

    def F(X: Array) -> Array:
        return _tabulate(values, X, 4)

    def jacobian(X: Array) -> Array:
        return _tabulate(slopes, X, 16).reshape(len(X), 4, 4)

    names = labels("x", 4)
    return Problem(F, STARTS, 0.0, jacobian=jacobian, names=names, name=name, vectorized=True)


def _tabulate(formula: Callable[..., tuple[Any, ...]], X: Array, width: int) -> Array:
    """The `width` values of `formula` at each row of X: on floats for few rows, else on columns.

    It may only add, subtract and multiply, which round alike on both paths and never raise.
    """
    if 0 < len(X) <= FEW:
        return np.array([formula(*x) for x in X.tolist()])
    out = np.empty((len(X), width))
    for first in range(0, len(X), BLOCK):
        rows = slice(first, first + BLOCK)
        for i, column in enumerate(formula(*X[rows].T)):
            out[rows, i] = column
    return out
