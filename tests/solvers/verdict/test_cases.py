"""Untidy models: each case is one kind of trouble, solved with default settings."""

import math
import time

import numpy as np
import pytest
from helpers import natural_residual

from problems import Problem, load
from solvers import solve, solve_many
from solvers.methods.registry import BUILT_IN

INF = np.inf
UNITS = np.array([1e8, 1, 1e-8])
M = np.array([[4.0, 1, 0], [1, 3, -1], [0, -1, 2]])

# F, start, lower, upper, and the answers
SOLVED = {
    "zero price start": (lambda p: np.array([2 * p[0] - 18 / p[0]]), [0], 0, INF, [[3]]),
    "division raises": (lambda p: [2 * p[0] - 18 / float(p[0])], [0], 0, INF, [[3]]),
    "infinite slope at the solution": (
        lambda x: np.array([np.sqrt(x[0]) + x[1] - 1, x[1] - 2 + x[0]]),
        *([4, 0], 0, INF, [[0, 2]]),
    ),
    "infinite slope at the start": (lambda x: np.sqrt(x) - 3, [0], 0, INF, [[9]]),
    "step leaves the domain": (
        lambda x: [math.log(x[0] - 1) + 2],
        *([9], -INF, INF, [[1 + math.exp(-2)]]),
    ),
    "start far outside the domain": (lambda x: [math.log(x[0] - 40)], [0], -INF, INF, [[41]]),
    "start overflows": (lambda x: [math.exp(x[0]) - 2], [900], -INF, INF, [[math.log(2)]]),
    "start outside the bounds": (
        lambda x: np.array([math.sqrt(x[0]) - 2, 1 - math.sqrt(5 - x[1])]),
        *([-3, 8], [0, 0], [9, 5], [[4, 4]]),
    ),
    "undefined on both bounds": (lambda x: np.log(x / (1 - x)) - 1, [1], 0, 1, [[0.7310586]]),
    "solution on an undefined bound": (lambda x: x * np.log(x) + 1, [2], 0, INF, [[0]]),
    "solution a hair inside": (lambda x: np.log(x) + 20, [1], 0, INF, [[math.exp(-20)]]),
    "fixed price": (
        lambda x: (x[0] + x[1] - 20, 2 * x[1] - 3 * x[0]),
        *([1, 1], [2, 0], [2, INF], [[2, 3]]),
    ),
    "all fixed": (lambda x: x + 5, [0, 0], [1, 2], [1, 2], [[1, 2]]),
    "singular start": (
        lambda x: (x[0] * x[1] - 6, x[0] - x[1] - 1),
        *([0, 0], -INF, INF, [[3, 2], [-2, -3]]),
    ),
    "singular solution": (lambda x: (x - 2) ** 2, [5], -INF, INF, [[2]]),
    "merit trap": (lambda x: x**3 - 3 * x + 18, [1.5], -INF, INF, [[-3]]),
    "tiny units of F": (
        lambda x: 1e-10 * np.array([x[0] - 4, x[0] + x[1] - 7]),
        *([1, 1], 0, INF, [[4, 3]]),
    ),
    "tiny units of x": (lambda x: 1e8 * x - [4, 7], [9e-8, 9e-8], 0, INF, [[4e-8, 7e-8]]),
    "tiny units of both": (lambda x: x - [4e-8, 7e-8], [1e-8, 1e-8], 0, INF, [[4e-8, 7e-8]]),
    "tiny box": (lambda x: (1e8 * x - 2) * (5 - 1e8 * x), [4e-8], 1e-8, 4e-8, [[2e-8]]),
    "masked": (lambda x: np.ma.log(x) + 2, [0], 0, INF, [[math.exp(-2)]]),
    "huge units": (
        lambda x: [x[0] / 1e10 - 4, x[0] / 1e10 + x[1] - 7],
        [1, 1],
        0,
        INF,
        [[4e10, 3]],
    ),
    "rows differ by 1e8": (
        lambda x: UNITS**0.5 * (M @ (x - [1, 2, 3]) + (x - [1, 2, 3]) ** 3),
        *([0, 0, 0], 0, INF, [[1, 2, 3]]),
    ),
    "variables differ by 1e8": (
        lambda x: M @ (x / UNITS - [1, 2, 3]),
        *([1, 1, 1], 0, INF, [UNITS * [1, 2, 3]]),
    ),
    "coordination game": (
        lambda s: (1 - 4 * s[1], 2 - 3 * s[0]),
        *([0.5, 0.5], 0, 1, [[0, 0], [1, 1], [2 / 3, 1 / 4]]),
    ),
    "surprise corner": (lambda x: [6 - 2 * x[0]], [0.5], 0, INF, [[0], [3]]),
    "fades beyond the solution": (lambda x: (x - 2) * np.exp(-x), [30], 0, INF, [[2]]),
}


def numeric(F, lower, upper):
    """F as opaque code, which also insists on being called inside the bounds."""

    def checked(x):
        x = np.array([float(value) for value in x])
        assert not ((x < lower) | (x > upper)).any()
        return F(x)

    return checked


@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.parametrize("name", SOLVED)
def test_solved(name, opaque):
    F, x0, lower, upper, answers = SOLVED[name]
    problem = Problem(numeric(F, lower, upper) if opaque else F, x0, lower, upper)
    result = solve(problem)
    assert result.solved, result.message
    assert natural_residual(problem, result.x) == result.residual <= 1e-6
    assert any(np.allclose(result.x, answer, rtol=3e-6, atol=1e-30) for answer in answers)
    assert solve(problem, result.x, max_iterations=0).solved


def test_twin_plants():
    problem = Problem(lambda x: (3 - x[2], 3 - x[2], sum(x) - 11), [0, 0, 0], 0, [6, 6, INF])
    q1, q2, price = solve(problem).x
    np.testing.assert_allclose([q1 + q2, price], [8, 3], rtol=1e-6)


def test_a_flat_stretch_of_true_solutions_is_not_taken_for_fading():
    assert solve(Problem(lambda x: np.minimum(x - 3, 0), [50], lower=0)).k_total == 0


UNSOLVED = {
    "capacity shortage": (
        lambda x: (2 - x[2], 5 - x[2], x[0] + x[1] - 10),
        *([1, 1, 1], 0, [4, 3, INF], "infeasible", "row 2 (x[2])", "x[0] <= 4 and x[1] <= 3"),
    ),
    "fades like 1/p": (lambda p: -5 / (1 + p), [1], 0, INF, "diverged", "row 0", "without bound"),
    "underflows": (lambda p: -np.exp(-p), [800], 0, INF, "diverged", "row 0", "without bound"),
    "saturates": (lambda p: np.tanh(p) - 1, [1], 0, INF, "diverged", "row 0", "without bound"),
    "tiny and never zero": (
        lambda x: 1e-9 * (x * x + 1),
        [1],
        -INF,
        INF,
        "stalled",
        "row 0",
        "tiny",
    ),
    "constant row": (
        lambda x: [x[0] - 1, 3.0],
        *([0, 0], -INF, INF, "infeasible", "row 1", "depends on no variable"),
    ),
    "no root": (lambda x: x * x + 1, [2], -INF, INF, "stalled", "row 0", "local minimum"),
    "near miss": (
        lambda x: x * x + 1e-5,
        *([2], -INF, INF, "stalled", "row 0", "local minimum"),
    ),
    "never finite": (
        lambda x: np.array([x[0], np.log(-1 - x[1] ** 2)]),
        *([0, 0], -INF, INF, "domain_error", "row 1", "not finite"),
    ),
    "always raises": (
        lambda x: [math.sqrt(-1 - x[0] ** 2)],
        *([0], -INF, INF, "domain_error", "ValueError", "math domain error"),
    ),
}


@pytest.mark.parametrize("name", UNSOLVED)
def test_unsolved(name):
    F, x0, lower, upper, status, row, cause = UNSOLVED[name]
    budget = None if status == "stalled" else 400  # only a whole search ends as stalled
    result = solve(Problem(F, x0, lower, upper), max_iterations=budget)
    assert not result.solved
    assert row in result.message and cause in result.message and "\n" not in result.message
    assert result.status == status
    assert np.isclose(result.residual, result.history.residual.min(), rtol=1e-9, atol=1e-15)


@pytest.mark.parametrize("method", ["auto", "semismooth"])
def test_a_failed_run_returns_a_point_where_the_users_F_is_defined(method):
    """The trace cancels (x - x) / x, so the search reaches the bound, where F itself is NaN."""
    problem = Problem(lambda x: (x - x) / x - 1 - x, [2.0], 0)
    result = solve(problem, method=method, max_iterations=200)
    assert not result.solved and "not finite" not in result.message
    assert result.x[0] > 0 and result.residual == pytest.approx(1)


NO_SOLUTION = {
    "beside a pinned variable": (lambda x: [2 - x[1], x[0] - 7 - 5 / x[1]], [1, 1], 0, [7, INF]),
    "exponentially": (lambda x: [2 - x[1], x[0] - 7 - np.exp(-x[1])], [1, 1], 0, [7, INF]),
    "underflowed": (lambda x: [2 - x[1], x[0] - 7 - np.exp(-x[1])], [7, 900], 0, [7, INF]),
    "beside a free variable": (lambda x: [x[1] - 1 - 5 / (1 + x[0]), x[1] - 1], [1, 2], 0, INF),
    "along a curve": (lambda x: [x[0] * x[1] - 1, x[1]], [1, 1], -INF, INF),
    "by cancellation": (lambda x: x - np.sqrt(x**2 + 1), [1], 0, INF),
    "on both sides": (lambda x: np.exp(-((x - 50) ** 2)), [49], -INF, INF),
    "tiny and inconsistent": (lambda x: 1e-8 * (x[0] + x[1] - np.array([1, 2])), [1, 1], -INF, INF),
}


@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.parametrize("name", NO_SOLUTION)
def test_fading_of_any_kind_is_no_solution(name, opaque):
    result = solve(Problem(*NO_SOLUTION[name], trace=not opaque), max_iterations=300)
    assert not result.solved, result.x


def test_redundant_data_that_agree_within_the_tolerance_are_solved():
    assert solve(Problem(lambda x: [x[0] + x[1] - 3, x[0] + x[1] - 3 - 1e-8], [1, 1])).solved


def test_rounding_is_named_as_the_cause():
    result = solve(Problem(lambda x: 1e12 * (x**2 - 2), [1]), max_iterations=50)
    assert not result.solved and "rounding" in result.message


@pytest.mark.parametrize("opaque", [False, True])
def test_a_sunken_tail_does_not_pass_in_a_row_that_is_not_quite_zero(opaque):
    problem = Problem(lambda x: [x[0] - np.tanh(x[1]), x[0] - 1], [1, 1], trace=not opaque)
    assert not solve_many(
        problem, [[1 + 1e-9, 50], [1 - 1e-12, 900]], max_iterations=0
    ).solved.any()


def test_an_idle_variable_does_not_make_rounding_in_other_rows_look_like_a_tail():
    """The first row is zero, but for rounding, all along the way from each point to the origin."""

    def F(x):
        return [
            3 * x[0] - x[1] + 5 * np.maximum(0.5 - x[2], 0),
            x[1] - 3 * x[0],
            0 * x[3],
            0 * x[3],
        ]

    t = np.random.default_rng(0).uniform(1, 9, 200)
    points = np.column_stack([t, 3 * t, np.full(200, 6.0), t])
    assert solve_many(Problem(F, np.zeros(4)), points, max_iterations=0).solved.all()


@pytest.mark.parametrize("opaque", [False, True])
def test_no_point_of_a_tail_passes_on_its_way_through_underflow(opaque):
    problem = Problem(*NO_SOLUTION["underflowed"], trace=not opaque)
    points = np.column_stack([np.full(1000, 7.0), np.linspace(600, 800, 1000)])
    assert not solve_many(problem, points, max_iterations=0).solved.any()


@pytest.mark.parametrize("method", BUILT_IN)
def test_faded_prices_are_not_an_equilibrium(method):
    problem = load("choi")
    starts = problem.starts * np.array([[5], [30], [3000]])
    results = solve_many(
        problem, starts, method=method, max_iterations=None if method == "auto" else 60
    )
    equilibrium = solve(problem).x
    assert np.abs(results.x[results.solved] - equilibrium).max(initial=0) < 1e-4
    assert method != "auto" or results.solved.all()


def test_no_iterations_checks_a_point():
    problem = load("kojshin")
    assert solve(problem, [1, 0, 3, 0], max_iterations=0).solved
    wrong = solve(problem, [1, 0, 3.5, 0], max_iterations=0)
    assert (wrong.status, wrong.k_total, wrong.x.tolist()) == ("iteration_limit", 0, [1, 0, 3.5, 0])
    assert "row 2" in wrong.message


def test_a_callback_sees_each_iterate_and_can_stop_one_run():
    seen = []

    def callback(iterate):
        seen.append((iterate.run, iterate.iteration))
        return iterate.run == 0 and iterate.iteration == 2

    results = solve_many(load("nash"), callback=callback)
    assert list(results.status) == ["stopped", "solved", "solved", "solved"]
    assert sorted(seen) == [(i, k) for i in range(4) for k in range(results.k_total[i] + 1)]
    assert results.k_total[0] == 2


def test_a_time_limit_ends_a_run():
    def slow(X):
        time.sleep(0.005)
        return X * X + 1

    assert solve(Problem(slow, [2], vectorized=True), time_limit=0.05).status == "time_limit"
