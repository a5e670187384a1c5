"""F in float32, with complex values, of a plain number or of a matrix."""

import math

import numpy as np
import pytest

from problems import InputError, Problem
from problems.evaluation.evaluator import evaluator
from solvers import solve

LOAD = 2 + np.sin(np.arange(30.0))


def ring(u):
    return 3 * u - np.roll(u, 1) - np.roll(u, -1) + u**3


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize(
    "F",
    [
        lambda u: ring(np.asarray(u, np.float32)) - LOAD.astype(np.float32),
        lambda u: ring(u.astype(np.float32)) - LOAD,
        lambda u: ring(u).astype(np.float32) - LOAD,
    ],
)
def test_float32_is_recognised_and_solved(F, start):
    problem = Problem(F, np.full(30, start))
    assert evaluator(problem).precision == np.finfo(np.float32).eps
    result = solve(problem, tol=1e-4, max_iterations=30)
    assert result.solved and np.allclose(ring(result.x), LOAD, atol=2e-4)


@pytest.mark.parametrize("size", [1e-8, 1.0, 1e6])
def test_imaginary_rounding_is_dropped(size):
    problem = Problem(lambda u: size * (np.fft.ifft(np.fft.fft(ring(u))) - LOAD), np.zeros(30))
    result = solve(problem)
    assert result.solved and np.allclose(ring(result.x), LOAD, atol=1e-4)


@pytest.mark.parametrize(
    "F", [lambda x: x - 1 + 0.1j, lambda x: x - np.array([1 + 2j]), lambda x: 1e-20 * (x + 1j)]
)
def test_a_complex_function_is_named(F):
    result = solve(Problem(F, [3.0]))
    assert not result.solved and "complex" in result.message


@pytest.mark.parametrize("trace", [True, False])
@pytest.mark.parametrize(
    "F",
    [
        lambda x: math.exp(x) - 3,
        lambda x: math.cosh(2 * x / 2) + math.sinh(x) - 3 if x > 0 else x - 2,
        lambda x: [math.exp(x[0]) - 3 * len(x)],
        lambda x: np.eye(1) @ np.exp(x) - 3,
    ],
)
def test_a_plain_number_is_a_start(F, trace):
    for jacobian in (None, math.exp):
        result = solve(Problem(F, 1.0, trace=trace, jacobian=jacobian))
        assert result.solved and np.isclose(result.x[0], math.log(3))


@pytest.mark.parametrize(
    ("F", "shape"),
    [
        (lambda X: X @ X - np.eye(2), (2, 2)),
        (lambda X: X - X.sum(axis=1, keepdims=True), (2, 3)),
        (lambda X: X - X[0, 1], (2, 2)),
        (lambda x: np.eye(3) @ x - 1, (3, 1)),
    ],
)
def test_a_function_of_a_matrix_is_pointed_to_blocks(F, shape):
    with pytest.raises(InputError, match="F takes the whole matrix"):
        solve(Problem(F, np.ones(shape)))
