"""Billups' example: F(x) = (x - 1)^2 - 1.01 on x >= 0.

The solution is 1 + sqrt(1.01). F(0) = -0.01, so the bound is nearly a solution too, and descent
on a merit function is caught beside it.

Source: S. C. Billups, "Algorithms for Complementarity Problems and Generalized Equations", 1995.
"""

from problems.arrays import Array
from problems.problem import Problem


def billups() -> Problem:
    def F(X: Array) -> Array:
        return (X - 1.0) ** 2 - 1.01

    def jacobian(X: Array) -> Array:
        return 2.0 * (X[:, :, None] - 1.0)

    starts = [[0.0], [0.02], [0.5]]
    return Problem(F, starts, 0.0, jacobian=jacobian, names=["x"], name="billups", vectorized=True)
