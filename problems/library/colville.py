"""Colville's cubic programme: minimise e'x + x'Cx + sum(d x^3) over x >= 0 with Ax >= b.

Its Lagrangian has the gradient g(x, y) = e + 2Cx + 3 d x^2 - A'y. `colvnlp` pairs x >= 0 with g
and y >= 0 with Ax - b.

The dual programme minimises x'Cx + 2 sum(d x^3) - b'y over x, y >= 0 with g >= 0, which is not
convex. With multipliers u for g, its optimality conditions, `colvdual`, pair

    y >= 0 with Au - b,    x >= 0 with (2C + 6 diag(d x))(x - u),    u >= 0 with g(x, y).

Sources: A. R. Colville, "A Comparative Study on Nonlinear Programming Codes", 1968; W. Hock and
K. Schittkowski, "Test Examples for Nonlinear Programming Codes", 1981, problems 86 and 117.
"""

import numpy as np

from problems.arrays import Array, apply
from problems.library._parts import Template, labels, positions, read
from problems.problem import Problem


def _starts(published: Array) -> Array:
    """The start of the published programme, then all 0, all 1 and all 10."""
    return np.array([published, *(np.full_like(published, level) for level in (0, 1, 10))])


def colvnlp() -> Problem:
    data = read("colville")
    A, b, C, d, e = (data[key] for key in "AbCde")
    ix = np.arange(5)
    linear, offset = np.block([[2 * C, -A.T], [A, np.zeros((10, 10))]]), np.append(e, -b)
    template = Template(linear, x_x=(ix, ix))
    d3, d6, diagonal = 3 * d, 6 * d, 2 * np.diag(C)

    def F(X: Array) -> Array:
        x = X[:, :5]
        out = apply(linear, X) + offset
        out[:, :5] += d3 * x * x
        return out

    def jacobian(X: Array) -> Array:
        return template.fill(len(X), x_x=diagonal + d6 * X[:, :5])

    published = np.zeros(15)
    published[ix[4]] = 1.0
    names = labels("x", 5) + labels("y", 10)
    return Problem(
        F, _starts(published), 0.0, jacobian=jacobian, names=names, name="colvnlp", vectorized=True
    )


def colvdual() -> Problem:
    data = read("colville")
    A, b, C, d, e = (data[key] for key in "AbCde")
    iy, ix, iu = positions(10, 5, 5)
    linear = np.block(
        [
            [np.zeros((10, 15)), A],
            [np.zeros((5, 10)), 2 * C, -2 * C],
            [-A.T, 2 * C, np.zeros((5, 5))],
        ]
    )
    offset = np.concatenate([-b, np.zeros(5), e])
    template = Template(linear, x_x=(ix, ix), x_u=(ix, iu), u_x=(iu, ix))
    d3, d6, diagonal = 3 * d, 6 * d, 2 * np.diag(C)

    def F(X: Array) -> Array:
        x, u = X[:, 10:15], X[:, 15:]
        out = apply(linear, X) + offset
        out[:, 10:15] += d6 * x * (x - u)
        out[:, 15:] += d3 * x * x
        return out

    def jacobian(X: Array) -> Array:
        x, u = X[:, 10:15], X[:, 15:]
        curvature = diagonal + d6 * x
        return template.fill(len(X), x_x=curvature + d6 * (x - u), x_u=-curvature, u_x=curvature)

    published = np.repeat([0.001, 0.0], [15, 5])
    published[iy[6]] = 60.0
    names = labels("y", 10) + labels("x", 5) + labels("u", 5)
    return Problem(
        F, _starts(published), 0.0, jacobian=jacobian, names=names, name="colvdual", vectorized=True
    )
