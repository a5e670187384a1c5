import numpy as np
import pytest
from scipy import sparse

from problems import Problem
from problems.matching import orientation
from solvers import solve, solve_many


def conditions(z):
    """Of the least (x - 3)^2 + (y - 1)^2 + w^2 with x + 2 y + 4 w = 1 and w >= 0, over 2."""
    x, y, w, price = z
    return np.array([x - 3 - price, y - 1 - 2 * price, w - 4 * price, x + 2 * y + 4 * w - 1])


def problem(F):
    return Problem(F, np.ones(4), [None, None, 0, None])


def scrambled(z):
    return conditions(z)[[3, 0, 2, 1]] * np.array([-1, -1, 1, 1])


@pytest.mark.parametrize("method", ["interior", "proximal"])
def test_the_order_and_signs_of_equations_do_not_matter(method):
    starts = np.random.default_rng(0).uniform(0, 5, (6, 4))
    right, other = (solve_many(problem(F), starts, method) for F in (conditions, scrambled))
    assert other.solved.all() and (right.k_total == other.k_total).all()
    np.testing.assert_allclose(other.x, np.tile([2.2, -0.6, 0, -0.8], (6, 1)), atol=1e-5)
    np.testing.assert_array_equal(solve(problem(scrambled), starts[3], method).x, other.x[3])


def test_the_user_sees_their_own_rows():
    result = solve(problem(scrambled), method="interior", max_iterations=1)
    assert not result.solved
    np.testing.assert_allclose(result.f, scrambled(result.x))


@pytest.mark.parametrize("sign", [1, -1])
def test_profit_slopes_that_fade_are_solved_with_either_sign(sign):
    quality, cost = np.linspace(1, 4, 8), np.linspace(2, 3, 8)
    same = (np.arange(8) // 2)[:, None] == np.arange(8) // 2

    def F(p):
        e = np.exp(quality - 2 * p)
        s = e / (1 + e.sum())
        return sign * s * (1 - 2 * (p - cost) + 2 * (same @ (s * (p - cost))))

    result = solve(Problem(F, np.full(8, 6.0)))
    assert result.solved and result.kept_start
    assert ((result.x > cost + 0.5) & (result.x < cost + 0.6)).all()


@pytest.mark.parametrize("seed", range(12))
def test_dense_and_sparse_jacobians_are_oriented_alike(seed):
    rng, n = np.random.default_rng(seed), 9
    A = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.4)
    J = (A - A.T if seed % 2 else A)[rng.permutation(n) if seed % 3 else np.arange(n)]
    free = rng.random(n) < (0.7 if seed % 4 else 1)
    dense, other = (orientation(M, [M], free) for M in (J, sparse.csr_array(J)))
    np.testing.assert_array_equal(dense, other)
