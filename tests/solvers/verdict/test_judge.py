"""The verdict depends neither on units nor on the start."""

import math

import numpy as np
import pytest
from helpers import ROOT
from scipy import optimize, special

import equisweep as eq
from solvers.methods.registry import BUILT_IN

INF = np.inf


def accepts(problem, x, **options):
    return eq.solve_many(problem, np.atleast_2d(x), max_iterations=0, **options).solved


def planted(seed):
    """Strongly monotone, with every kind of bound, zeros and degenerate corners in its solution."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 9))
    A, S = rng.normal(size=(2, n, n)) * (rng.random((2, n, n)) < 0.6)
    M, cubic = A @ A.T + S - S.T + 0.3 * np.eye(n), rng.random(n) * (seed % 2)
    x, kind = rng.normal(size=n) * (rng.random(n) < 0.8), rng.integers(0, 6, n)
    lower = np.select([kind == 1, kind == 2, kind == 4], [x, x, x - 1], -INF)
    upper = np.select([kind == 3, kind == 4], [x, x + 2], INF)
    push = np.select([kind == 1, kind == 3], [rng.uniform(0.1, 2, n), -rng.uniform(0.1, 2, n)], 0)
    return lambda y: M @ (y - x) + cubic * (y**3 - x**3) + push, x, lower, upper, rng


@pytest.mark.parametrize("seed", range(120))
def test_rescaling_makes_no_false_claim_and_refuses_no_solution(seed):
    F, x, lower, upper, rng = planted(seed)
    units, weights = 10.0 ** rng.choice([-6, 0, 6], len(x)), 10.0 ** rng.choice([-9, -4, 0], len(x))
    start = np.clip(x + rng.normal(size=len(x)), lower, upper) * units
    problem = eq.Problem(
        lambda y: weights * F(y / units), start, lower * units, upper * units, trace=seed % 3 > 0
    )
    assert accepts(problem, x * units)
    wrong = np.clip(x + rng.normal(size=(20, len(x))) * 0.1, lower, upper)
    results = eq.solve_many(problem, wrong * units, max_iterations=0)
    found = eq.solve(problem)
    assert found.solved, found.message
    assert np.abs(np.vstack([results.x[results.solved], found.x]) / units - x).max() < 1e-4


SOLUTIONS = {
    "a triple root at the origin": (lambda x: x**3, [2.0], -INF, [0]),
    "the same in large units": (lambda x: (x / 1e6) ** 3, [2e6], -INF, [0]),
    "a fifth power beside a line": (lambda x: [x[0] ** 5, x[1] - 1 - x[0]], [1, 3], -INF, [0, 1]),
    "a root that rounding hides": (lambda x: np.exp(x) - 1 - x, [1.0], -INF, [0]),
    "Powell's singular function": (
        lambda x: [x[0] + 10 * x[1], x[2] - x[3], (x[1] - 2 * x[2]) ** 2, (x[0] - x[3]) ** 2],
        *([3, -1, 0, 1], -INF, [0, 0, 0, 0]),
    ),
    "a degenerate corner": (lambda x: [x[0] ** 2 + x[1], x[1] * (1 + x[0])], [1, 1], 0, [0, 0]),
    "a far normal tail": (lambda z: special.log_ndtr(z) - math.log(1e-18), [-1], -INF, [-8.757290]),
    "deviations, with rounding at the benchmark": (
        lambda x: [
            0.1 * np.exp(x[0]) + 0.2 * np.exp(x[1]) - 0.3,
            np.exp(x[0] - x[1]) * 0.7 - 0.1 * 7,
        ],
        *([0.3, -0.2], -INF, [0, 0]),
    ),
}


@pytest.mark.parametrize("trace", [True, False])
@pytest.mark.parametrize("name", SOLUTIONS)
def test_solutions_whose_terms_vanish_are_accepted(name, trace):
    F, x0, lower, answer = SOLUTIONS[name]
    result = eq.solve(problem := eq.Problem(F, x0, lower, trace=trace))
    assert result.solved, result.message
    np.testing.assert_allclose(result.x, answer, rtol=1e-5, atol=1e-5)
    assert accepts(problem, result.x)


def logit(p):
    e = np.exp(1 - 3 * p)
    return e / (1 + e.sum()) * (1 - 3 * (p - 1))


IMPOSTORS = {
    "overflow in a sum": (logit, [-236.1, -236.1]),
    "underflow": (logit, [400.0, 400.0]),
    "underflow in plain Python": (lambda x: [math.exp(-x[0])], [800.0]),
    "a bump across the origin": (lambda x: [math.exp(-((x[0] - 50) ** 2))], [-10.0]),
    "saturation with a slope left": (lambda x: 1 / (1 + np.exp(-x)) - 1, [40.0]),
    "a tail that begins far out": (lambda x: np.exp(1e7 - x), [1e7 + 20]),
    "a weak acid at 1e18": (lambda x: [1e-14 / x[0] - x[1], 1e-14 / x[0] + x[1]], [3e18, 0]),
    "constants lost in cancelling terms": (lambda x: x[0] - np.array([1, 2]) + x[1], [1e18, -1e18]),
    "tiny rows that cancel": (lambda x: 1e-9 * (x[0] + x[1] - np.array([1, 2])), [1e9, 1.5 - 1e9]),
    "a term that fades along a diagonal": (
        lambda x: [x[0] - x[1] - 1 / x[0], x[0] - x[1]],
        [1e6, 1e6],
    ),
}


@pytest.mark.parametrize("trace", [True, False])
@pytest.mark.parametrize("name", IMPOSTORS)
def test_a_small_residual_alone_is_no_solution(name, trace):
    F, x = IMPOSTORS[name]
    for x0 in (x, np.ones(len(x))):
        problem = eq.Problem(F, x0, trace=trace)
        assert accepts(problem, x, strict=False) and not accepts(problem, x)


@pytest.mark.parametrize("x0", [[1e-4, 1e-10, 1e-4, 0.01], [1, 1, 1, 1], [0, 0, 0, 0]])
def test_a_weak_acid_has_the_right_ph(x0):
    def F(x):
        h, oh, ion, acid = x
        return [h * oh - 1e-14, h * ion - 1.8e-5 * acid, ion + acid - 0.01, h - oh - ion]

    h = optimize.brentq(lambda h: h - 1e-14 / h - 1.8e-7 / (1.8e-5 + h), 1e-9, 1, xtol=1e-18)
    result = eq.solve(eq.Problem(F, x0, lower=0))
    assert result.solved, result.message
    assert np.isclose(result.x[0], h, rtol=1e-4)


def test_collapsed_prices_are_no_equilibrium():
    problem = eq.load(ROOT / "examples/core_periphery.py")
    assert not accepts(problem, [0.3, 0.7, 1e-9, 1e-9, 1e-9, 1e-9, 1e-6])
    assert not accepts(problem, [1 - 1.7e-9, 5.6e-10, 0, 0, 8.2e-12, 1e-11, 0])


@pytest.mark.parametrize("method", BUILT_IN)
def test_a_model_in_dollars_ends_at_once_and_names_rtol(method):
    rng = np.random.default_rng(0)
    inputs, final = rng.uniform(0, 0.08, (12, 12)), rng.uniform(1e11, 9e11, 12)
    answer = np.linalg.solve(np.eye(12) - inputs, final)
    start = final if method == "auto" else answer + 1e6  # the paper's methods take no longer steps
    problem = eq.Problem(lambda x: x - inputs @ x - final, start, lower=0)
    result = eq.solve(problem, method=method)
    assert (result.cause, result.status) == ("rounding", "stalled")
    assert "rtol=1e-12" in result.message and result.k_total < 100
    result = eq.solve(problem, method=method, rtol=1e-12)
    assert result.solved and result.cause is None
    np.testing.assert_allclose(result.x, answer, rtol=1e-9)


def test_a_converging_run_at_its_limit_is_blamed_on_nothing_else():
    problem = eq.Problem(lambda z: [1 + z[0] - z[1], z[0] - 12 / z[1]], [1.0, 1.0], lower=0)
    for limit in range(eq.solve(problem).k_total):
        assert eq.solve(problem, max_iterations=limit).cause == "limit"


def test_noise_is_named_where_there_is_some():
    def F(x):  # never within 1e-3 of zero
        return np.copysign(np.abs(x - 1) + 1e-3 * (2 + np.sin(1e11 * x)), x - 1)

    problem = eq.Problem(F, [3.0], jacobian=lambda x: 1)
    result = eq.solve(problem, method="semismooth")
    assert result.cause == "noise" and "tol" in result.message


def test_a_wrong_jacobian_is_named():
    problem = eq.Problem(lambda x: x**2 - 4, [3.0], jacobian=lambda x: -2 * x, names=["price"])
    result = eq.solve(problem, method="semismooth")
    assert result.cause == "wrong_jacobian" and "price" in result.message.split(";")[1]
