import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import ROOT

from problems import Problem, load
from problems.evaluation.tracing.trace import trace
from solvers import solve_many

MODELS = {
    "traced": lambda: Problem(lambda x: np.exp(x / 9) + x**3 + x.sum() - 9, np.ones(8), lower=0),
    "nl": lambda: load(ROOT / "tests/problems/importers/nl_files/market.nl"),
}


@pytest.mark.parametrize("kind", MODELS)
def test_threads_get_the_same_bits_as_alone_from_a_shared_problem_or_their_own(kind):
    problem = MODELS[kind]()
    starts = np.random.default_rng(0).uniform(0.5, 5, (16, 9, problem.n))
    alone = [solve_many(problem, each).x for each in starts]
    interval, filters = sys.getswitchinterval(), list(warnings.filters)
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            shared = list(pool.map(lambda each: solve_many(problem, each).x, starts))
            own = list(pool.map(lambda each: solve_many(MODELS[kind](), each).x, starts))
    finally:
        sys.setswitchinterval(interval)
    np.testing.assert_array_equal(shared, alone)
    np.testing.assert_array_equal(own, alone)
    assert warnings.filters == filters


def test_compiled_functions_are_used_again_only_while_the_data_of_f_is_the_same():
    M, cap = np.eye(2), [1e6]  # the cap is beyond the points at which a trace is compared with F
    problem = Problem(lambda x: M @ np.minimum(x, cap[0]) ** 2, [1.0, 2.0])
    first, far = trace(problem), np.full((1, 2), 1e7)
    assert trace(problem) is first
    cap[0] = 2e6
    np.testing.assert_array_equal(trace(problem).values(far), [[4e12, 4e12]])
    M[0, 0] += 1e-15
    assert trace(problem).values(far)[0, 0] > 4e12
