"""SciPy's root finder as a method: equisweep plugins=scipy_method.py "method=[hybr,auto]"."""

import numpy as np
from scipy.optimize import root

import equisweep as eq


@eq.method("hybr")
def hybr(problem, x0):
    def natural_residual(x):  # zero exactly at a solution
        return x - np.clip(x - problem.F(x), problem.lower, problem.upper)

    return root(natural_residual, x0, method="hybr").x
