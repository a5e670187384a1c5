import math

import numpy as np
import pytest

from problems import Problem, load
from problems.errors import InputError
from solvers import solve


def shift(x):
    return x - 1


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"lower": [0, 3], "upper": [5, 2]}, "lower exceeds upper at index 1"),
        ({"lower": [0, np.nan]}, "lower is nan at index 1"),
        ({"lower": [np.inf, 0]}, "lower is inf at index 0"),
        ({"upper": [1, -np.inf], "names": ["a", "b"]}, r"upper is -inf at index 1 \(b\)"),
        ({"upper": [1, 2, 3]}, "upper has 3 values, for 2 variables"),
        ({"x0": [1, np.inf]}, "x0 must be finite, but is inf at index 1"),
        ({"x0": [[1, 2], [3]]}, "x0 must be an array"),
        ({"x0": [[[1.0]]]}, "x0 must be one point"),
        ({"names": ["a", "a"]}, "'a' repeats"),
        ({"names": ["a"]}, "names has 1 entries"),
        ({"F": 3}, "F must be a function"),
    ],
)
def test_bad_arguments_are_named(keywords, words):
    with pytest.raises(InputError, match=words):
        Problem(**{"F": shift, "x0": [1, 2.5]} | keywords)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_function_that_is_not_square_is_refused(vectorized):
    def F(x):
        return np.stack([x[..., 0] - 1, x[..., 1] - 2, x.sum(axis=-1) - 3], axis=-1)

    with pytest.raises(InputError, match="3 values, 2 variables"):
        solve(Problem(F, [0, 0], lower=0, vectorized=vectorized))


def test_rows_outside_the_domain_are_nan():
    problem = Problem(lambda x: (math.log(x[0]), float(x[1]) ** 0.5), [1, 1])
    values = problem.evaluate([[1, 4], [-1, 4], [1, -4]])
    np.testing.assert_array_equal(values, [[0, 2], [np.nan, np.nan], [0, np.nan]])


def test_a_function_may_change_its_argument():
    def F(x):
        x -= 3
        return x

    points = np.array([[1.0], [2.0]])
    for vectorized in (False, True):
        values = Problem(F, [0], vectorized=vectorized).evaluate(points)
        assert values.tolist() == [[-2], [-1]]
    assert points.tolist() == [[1], [2]]


@pytest.mark.parametrize(
    "jacobian", [lambda x: np.diag(2 * x), lambda X: 2 * X[:, :, None] * np.eye(2)]
)
def test_a_vectorised_function_takes_either_kind_of_jacobian(jacobian):
    problem = Problem(lambda X: X**2 - [4, 9], [1, 1], jacobian=jacobian, vectorized=True)
    np.testing.assert_allclose(solve(problem).x, [2, 3])


def test_an_unknown_name_gets_the_nearest():
    with pytest.raises(InputError, match="did you mean 'billups'"):
        load("bilups")
