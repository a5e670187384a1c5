import numpy as np
import pytest
from helpers import natural_residual
from scipy import sparse

import equisweep as eq
from solvers.methods.pivoting import Pivoting
from solvers.running import run

INF = np.inf


def linear(M, q, x0, lower=0, upper=INF):
    return eq.Problem(lambda x: M @ x + q, x0, lower, upper, jacobian=lambda x: M)


def solved_at_once(problem, **options):
    results = eq.solve_many(problem, method="pivoting", **options)
    assert results.solved.all() and (results.k_total <= 1).all(), results.message
    assert (natural_residual(problem, results.x) <= 1e-9).all()
    return results.x


@pytest.mark.parametrize("seed", range(40))
def test_a_degenerate_monotone_problem_with_every_kind_of_bound(seed):
    """In whole numbers and of low rank, so that ties and singular bases abound."""
    rng, n = np.random.default_rng(seed), 12
    A, S = rng.integers(-1, 2, (n, 3)), rng.integers(-1, 2, (n, n)) * (rng.random((n, n)) < 0.2)
    M, x, kind = 1.0 * (A @ A.T + S - S.T), rng.integers(-2, 3, n), rng.integers(0, 6, n)
    lower = np.select([kind == 1, kind == 3, kind == 4, kind == 5], [x, x, x - 1, x], -INF)
    upper = np.select([kind == 2, kind == 3, kind == 4, kind == 5], [x, x + 2, x, x], INF)
    w = rng.integers(0, 2, n) * np.array([0, 1, -1, 1, -1, 1])[kind]
    problem = linear(M, w - M @ x, rng.integers(-3, 4, (5, n)), lower, upper)
    results = eq.solve_many(problem, method="pivoting")
    assert results.solved.all() and (results.k_total <= 3).all(), results.message


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("form", ["matrix", "probabilities", "payoffs of either sign"])
def test_games(form, seed):
    rng, n = np.random.default_rng(seed), 25
    A, B = rng.uniform(1, 2, (2, n, n)) - 1.5 * (form == "payoffs of either sign")
    M, q, lower = np.block([[0 * A, A], [B.T, 0 * A]]), -np.ones(2 * n), np.zeros(2 * n)
    if form != "matrix":
        E = np.kron(np.eye(2), np.ones(n))
        M = np.block([[M, -E.T], [E, np.zeros((2, 2))]])
        q, lower = np.append(0 * q, [-1, -1]), np.append(lower, [-INF, -INF])
    order = rng.permutation(len(q))
    solved_at_once(linear(M[order][:, order], q[order], np.full(len(q), 1 / n), lower[order]))


@pytest.mark.parametrize("seed", range(10))
def test_a_p_matrix_that_is_not_monotone_in_any_units(seed):
    """The solution is unique, so it must be the one that the problem was made from."""
    rng, n = np.random.default_rng(seed), 10
    M = np.eye(n) + np.triu(rng.uniform(-2, 2, (n, n)), 1)
    on, (rows, units) = rng.random(n) < 0.5, 10 ** rng.uniform(-2, 2, (2, n))
    x, w = rng.uniform(1, 2, (2, n)) * [on, ~on]
    starts = rng.uniform(0, 3, (4, n)) / units
    found = solved_at_once(linear(rows[:, None] * M * units, rows * (w - M @ x), starts))
    assert np.abs(found * units - x).max() < 1e-9


@pytest.mark.parametrize("seed", range(20))
def test_singular_equations_in_any_order_and_of_either_sign(seed):
    """A monotone problem, in which the equations leave some free variables undetermined."""
    rng, free, n = np.random.default_rng(seed), 5, 14
    A, S = rng.normal(size=(n, 2)), rng.normal(size=(n, n))
    S[:free, :free] = 0
    M, bounded, on = A @ A.T + S - S.T, np.arange(n) >= free, rng.random(n) < 0.6
    x, w = rng.uniform(1, 2, (2, n)) * [on, bounded & ~on]
    order = np.append(rng.permutation(free), np.arange(free, n))
    signs = np.where(bounded, 1, rng.choice([-1, 1], n))
    M, q = signs[:, None] * M[order], signs * (w - M @ x)[order]
    solved_at_once(linear(M, q, np.zeros(n), np.where(bounded, 0, -INF)))


@pytest.mark.parametrize("n", [9, 51], ids=["stacked", "one by one"])
def test_a_path_does_not_depend_on_its_neighbours(n):
    rng = np.random.default_rng(n)
    A, q = rng.normal(size=(n, n)), rng.normal(size=n)
    M, starts = A @ A.T / n + A - A.T, rng.uniform(-1, 2, (6, n)).clip(0, 1)
    alone = [solved_at_once(linear(M, q, start, 0, 1))[0] for start in starts]
    assert np.array_equal(solved_at_once(linear(M, q, starts, 0, 1)), alone)


@pytest.mark.parametrize("n", [60, 400], ids=["dense", "sparse"])
def test_a_warm_start_costs_few_pivots(n):
    M = sparse.diags_array([-1.0, 2.5, -1.2], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    q = np.random.default_rng(0).normal(size=n)
    (x,) = solved_at_once(linear(M, q, np.zeros(n), 0, 1))
    q[:3] *= -1
    problem, few = linear(M, q, x, 0, 1), Pivoting(pivots=10, local=True)
    warm, cold = run(problem, np.array([x, 0 * x]), few, "default", True, local=True)
    assert warm.solved and not cold.solved
    assert eq.solve(problem).k_total == 1


@pytest.mark.parametrize("name", ["kojshin", "josephy", "nash", "pies", "bertsekas"])
def test_nonlinear_problems_converge_in_few_linearisations(name):
    results = eq.solve_many(eq.load(name), method="pivoting")
    assert results.solved.all() and results.k_total.max() <= 15
