import numpy as np
import pytest
from scipy import sparse

from problems import Problem
from problems.evaluation.evaluator import linear_rows
from solvers import solve, solve_many

INF = np.inf


def status(problem, **options):
    """After a search too short to solve anything, so that only the proof decides."""
    options = {"method": "semismooth", "max_iterations": 1} | options
    return solve(problem, **options).status


def system(seed, gap):
    """In wild units, with all kinds of bounds. A sum of rows is at most -gap; at 0, x solves it."""
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 25)
    kind, x = rng.integers(4, size=n), rng.normal(size=n)
    kind[:2] = 0, 1
    lower, upper = np.where(kind % 2 == 1, x, -INF), np.where(kind == 2, x, INF)
    upper[kind == 3] = x[kind == 3] + 1
    sign = np.choose(kind, [rng.choice([-1, 1], n), 1, -1, 0])
    y = sign * rng.integers(1, 4, n) * ((rng.random(n) < 0.5) | (np.arange(n) < 2))
    y[0] = 1
    A = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.6)
    A[0] = np.choose(kind, [0, -1, 1, -1]) * rng.integers(2, size=n) - y[1:] @ A[1:]
    b = -A @ x - gap * np.eye(n)[0]
    rows, units = 10 ** rng.uniform(0, 6, n), 10 ** rng.uniform(-9, 9, n)
    A, b = rows[:, None] * A / units, rows * b
    return Problem(lambda z: A @ z + b, (x + 5) * units, lower * units, upper * units)


@pytest.mark.parametrize("seed", range(25))
def test_a_conflict_is_found_in_any_units_and_none_once_it_closes(seed):
    assert status(system(seed, gap=0.01)) == "infeasible"
    assert status(system(seed, gap=0.0)) != "infeasible"


SOLVABLE = {
    "within tol": (lambda x: [x[0] + x[1] - 1, x[0] + x[1] - 1 - 1.9e-6], -INF),
    "huge": (lambda x: [1e-30 * x[0] - 1, x[1]], 0),
    "nearly singular": (lambda x: [x[0] + x[1] - 1, x[0] + (1 + 1e-12) * x[1] - 2], -INF),
    "a far kink": (lambda x: [np.maximum(0, x[0] - 1e15) - 1, x[1]], 0),
    "a far jump": (lambda x: [x[0] + x[1] - (x[0] > 1e15), x[0] + x[1] - 1], -INF),
    "a tiny square": (lambda x: [1e-60 * x[0] ** 2 - x[0] - 1, x[1]], 0),
    "a narrow branch": (lambda x: [0.0 if 77 < float(x[0]) < 77.1 else -1.0, x[1]], 0),
}


@pytest.mark.parametrize("name", SOLVABLE)
def test_a_solvable_problem_is_never_infeasible(name):
    F, lower = SOLVABLE[name]
    assert status(Problem(F, [3, 2], lower)) != "infeasible"


def test_a_term_that_one_variable_alone_turns_on_refutes_a_proof():
    def F(price):  # the trace misses the backstop, which runs if one price far exceeds the rest
        backstop = max(price[7] - 10 * np.delete(price, 7).sum() - 500, 0)
        supply = 5 + (backstop if isinstance(price, np.ndarray) else 0)
        return np.append(supply - 6, price[1:] - 1)

    assert status(Problem(F, np.ones(15), lower=0)) != "infeasible"


def test_a_large_proof_is_confirmed_in_few_calls():
    calls = []
    problem = Problem(lambda x: (calls.append(1), -1 - x)[1], np.ones(100), lower=0)
    assert status(problem) == "infeasible" and len(calls) < 1000


def test_a_wrong_jacobian_proves_nothing():
    problem = Problem(lambda x: x - 5, [1.0], 0, jacobian=lambda x: [[-1.0]])
    assert status(problem) != "infeasible"


def market(z):
    return [np.exp(z[0]) - z[2], z[1] ** 2 - z[2], z[0] + z[1] - 10, z[3] - 1]


def test_the_message_names_only_the_rows_and_bounds_in_conflict():
    names = ["coal", "gas", "price", "other"]
    results = solve_many(Problem(market, np.eye(4), 0, [4, 3, INF, INF], names=names))
    assert set(results.status) == set(results.cause) == {"infeasible"}
    assert set(results.message) == {
        "there is no solution: row 2 (price) cannot hold with coal <= 4 and gas <= 3"
    }


def test_it_takes_a_search_and_a_trace():
    arguments = market, np.ones(4), 0, [4, 3, INF, INF]
    assert status(Problem(*arguments), max_iterations=0) == "iteration_limit"
    assert status(Problem(*arguments, trace=False)) == "diverged"


def test_an_equation_must_hold_on_a_bound_too():
    assert status(Problem(lambda x: x + 1, [1.0], 0, equations=True)) == "infeasible"


def test_a_long_sparse_chain_with_its_own_jacobian():
    n = 2000
    A = sparse.eye_array(n, format="csr") - sparse.csr_array(np.roll(np.eye(n), 1, axis=1))
    problem = Problem(lambda x: A @ x - 1, np.ones(n), 0, jacobian=lambda x: A)
    result = solve(problem, method="semismooth", max_iterations=1)
    assert result.status == "infeasible" and "1992 more" in result.message


def test_linear_rows_and_their_coefficients():
    def F(x):
        return [2 * (x[0] - x[1] / 4) + 1, x[0] * x[1], x[2] + np.floor(x[2]), abs(x[3]), 7.0]

    linear, A = linear_rows(Problem(F, np.full(5, 0.5)), np.full((1, 5), 0.5))
    assert linear.tolist() == [True, False, False, False, True]
    assert A[0].tolist() == [2, -0.5, 0, 0, 0]
