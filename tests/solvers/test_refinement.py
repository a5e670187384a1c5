import numpy as np
import pytest

from problems import Problem
from problems.evaluation.evaluator import evaluator
from solvers.batch_problem import BatchProblem
from solvers.refinement import groups, locate, polish


def test_points_that_small_relative_steps_join_are_one_solution():
    x = np.array([[1e6, 1e-9], [1e6, 3e-9], [1e6 + 8, 1e-9], [1e6 + 16, 1e-9], [1e6, 0]])
    assert groups(x, np.full(5, 1e-5)).tolist() == [0, 1, 0, 0, 4]


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e9])
def test_points_around_a_triple_root_are_located_as_one_in_any_unit(unit):
    problem = Problem(lambda x: [(x[0] / unit - 2) ** 3, x[1] + 1], [unit, 1], [None, 0])
    x = np.array([[1.995 * unit, 0], [2.005 * unit, 0]])
    located = locate(evaluator(problem), x, problem.evaluate(x))
    np.testing.assert_allclose(located.x, [[2 * unit, 0]] * 2, rtol=1e-5)
    assert groups(located.x, located.blur).tolist() == [0, 0]
    assert located.pinned.tolist() == [[False, True]] * 2


def test_polishing_in_a_unit_reaches_the_nearest_point_of_a_continuum():
    problem = Problem(lambda x: [x[0] + x[1] - 2, 2 * (x[0] + x[1] - 2)], [1, 1])
    runs, x = np.arange(2), np.array([[1.6, 0.6], [0.5, 1.5]])
    ends = polish(BatchProblem(evaluator(problem), runs), runs, x, np.ones((2, 2)))
    np.testing.assert_allclose(ends, [[1.5, 0.5], [0.5, 1.5]], atol=1e-6)
