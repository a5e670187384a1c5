import subprocess
import sys

import numpy as np
import pytest
from helpers import ENVIRONMENT

from solvers.linalg.matrix import Dense, solve_regular


@pytest.mark.parametrize("solve", [solve_regular, lambda A, b: Dense(A).solve(b)])
def test_a_bad_matrix_spoils_only_its_own_run(solve):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(5, 5, 5)), rng.normal(size=(5, 5))
    A[1, 2], A[3, 0, 0] = 0, np.nan
    with np.errstate(all="ignore"):
        d = solve(A, b)
    assert np.isnan(d[1]).all() and np.isnan(d[3]).any()
    for i in (0, 2, 4):
        np.testing.assert_array_equal(d[i], np.linalg.solve(A[i], b[i]))


def test_numpys_private_routine_is_not_needed():
    code = (
        "import sys, numpy.linalg; sys.modules['numpy.linalg._umath_linalg'] = None; "
        "import equisweep as eq; assert eq.solve(eq.load('josephy')).solved"
    )
    subprocess.run([sys.executable, "-c", code], env=ENVIRONMENT, check=True)
