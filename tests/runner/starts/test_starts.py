import numpy as np
import pytest

from problems import Problem
from runner.config.settings import StartSource
from runner.starts import generate_starts

INF = np.inf
PROBLEM = Problem(
    lambda x: x, [1, 500, 0, -2, 101, 3], [-4, 0, -INF, -INF, 100, 3], [6, INF, INF, 0.5, INF, 3]
)


@pytest.mark.parametrize("kind", ["random", "sobol"])
def test_starts_lie_within_the_bounds_at_the_models_scale(kind):
    x = generate_starts(StartSource(kind), PROBLEM, 0, 0, 4000)
    assert (x >= PROBLEM.lower).all() and (x <= PROBLEM.upper).all()
    np.testing.assert_allclose(x.min(axis=0), [-4, 50, -10, -20, 100, 3], rtol=0.03)
    np.testing.assert_allclose(x.max(axis=0), [6, 5000, 10, 0.5, 1010, 3], rtol=0.03)
    np.testing.assert_allclose(np.median(x[:, :2], axis=0), [1, 500], rtol=0.25)


@pytest.mark.parametrize("kind", ["random", "sobol"])
def test_a_start_depends_only_on_its_number_and_the_seed(kind):
    x = generate_starts(StartSource(kind), PROBLEM, 5, 0, 50)
    np.testing.assert_array_equal(generate_starts(StartSource(kind), PROBLEM, 5, 17, 30), x[17:30])
    assert (generate_starts(StartSource(kind), PROBLEM, 6, 0, 50) != x).any()
