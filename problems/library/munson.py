"""A linear problem in three variables: F(x) = Mx + q on x >= 0.

M has a zero on its diagonal and is not positive semidefinite, yet the solution is unique.

Source: MCPLIB.
"""

import numpy as np

from problems.arrays import Array, apply
from problems.library._parts import constant_jacobian, labels
from problems.problem import Problem


def munson1() -> Problem:
    M = np.array([[1.0, 2.0, 3.0], [0.0, 1.0, -1.0], [1.0, 1.0, 0.0]])
    q = np.array([-1.0, 1.0, 1.0])

    def F(X: Array) -> Array:
        return apply(M, X) + q

    jacobian, names = constant_jacobian(M), labels("x", 3)
    return Problem(
        F, np.zeros(3), 0.0, jacobian=jacobian, names=names, name="munson1", vectorized=True
    )
