"""Whether the Jacobian is singular at a solution, which it must be on a continuum.

A sweep stores this with each run, so that its solutions can be grouped without the model.
"""

import numpy as np

from problems.arrays import Array, largest
from problems.derivatives.evaluator import Evaluator
from problems.problem import Problem
from problems.sampling import scatter
from solvers.draws import Draws
from solvers.model import Model

# A point within the tolerance of a continuum is singular only to about that tolerance.
CONDITION = 1e4


def singular(problem: Problem, evaluator: Evaluator, x: Array, f: Array, tol: float) -> Array:
    """For each solution: is the scaled Jacobian of the rows that F does not pin nearly singular?"""
    model = Model(evaluator, np.arange(len(x)), Draws(x, 0))
    loose = (np.abs(f) <= tol) & (problem.lower < problem.upper)
    unit, growth = problem.unit(x) * loose, np.empty(len(x))
    probe = loose * (scatter(problem.n) - 0.4)
    with np.errstate(all="ignore"), problem.surroundings():
        for part, jacobian in model.jacobians(np.arange(len(x)), x, f):
            weights = loose[part] / (jacobian.row_sizes(unit[part]) + 1e-300)
            matrix = jacobian.scaled(weights, unit[part]).add_diagonal(1.0 - loose[part])
            growth[part] = largest(matrix.solve(probe[part]))
    return ~(growth < CONDITION)
