import numpy as np
import pytest
from helpers import natural_residual
from scipy import optimize, sparse

import equisweep as eq

INF = np.inf


def programme(seed, m, n):
    """The optimality conditions of a degenerate, badly scaled LP, and its least cost."""
    rng = np.random.default_rng(seed)
    A = sparse.random_array((m, n), density=min(5 / m, 1), rng=rng).toarray().round(1)
    A[-1] = A[0] + A[1]  # a redundant row
    A *= 10.0 ** rng.integers(-2, 3, (m, 1))
    b, c = A @ (rng.uniform(0, 1e3, n) * (rng.random(n) < 0.2)), rng.integers(1, 50, n) * 1.0
    M = sparse.block_array([[None, -sparse.csr_array(A.T)], [sparse.csr_array(A), None]]).tocsr()
    upper = np.where(rng.random(n) < 0.3, 2e3, INF)
    lower, q = np.append(np.zeros(n), np.full(m, -INF)), np.append(c, -b)
    bounds = lower, np.append(upper, np.full(m, INF))
    problem = eq.Problem(lambda x: M @ x + q, np.zeros(n + m), *bounds, jacobian=lambda x: M)
    best = optimize.linprog(c, A_eq=A, b_eq=b, bounds=np.column_stack([np.zeros(n), upper]))
    return problem, c, best.fun


@pytest.mark.parametrize("size", [(8, 20), (90, 200)], ids=["dense", "sparse"])
@pytest.mark.parametrize("seed", range(8))
def test_a_degenerate_linear_programme_reaches_its_optimum(seed, size):
    problem, cost, least = programme(seed, *size)
    result = eq.solve(problem, method="interior")
    assert result.solved and result.k_total < 40, result.message
    assert np.isclose(cost @ result.x[: len(cost)], least, rtol=1e-7)


def test_a_constant_that_is_only_rounding_does_not_spoil_a_solution():
    def F(z):  # x = 0.3 - 0.1 - 0.2 is a hair below the bound 0
        x, y, price = z
        return [2 + price + y, y - 1 + x, -x + (0.3 - 0.1 - 0.2)]

    result = eq.solve(eq.Problem(F, [1, 1, 1], [0, -INF, -INF]), method="interior")
    assert result.solved and result.x[0] == 0


@pytest.mark.parametrize("seed", range(5))
def test_the_conditions_of_a_problem_that_is_not_convex(seed):
    """Twelve points keep 1 apart, each as near as it can to a place in the same small square."""
    rng, (i, j) = np.random.default_rng(seed), np.triu_indices(12, 1)
    wish, pairs = rng.uniform(0, 1, (12, 2)), np.eye(12)[i] - np.eye(12)[j]

    def F(place, force):
        gap = pairs @ place
        return {
            "place": place - wish - 2 * pairs.T @ (force[:, None] * gap),
            "force": (gap**2).sum(1) - 1,
        }

    blocks = {"place": eq.Block(12, 2, start=9 * wish), "force": eq.Block(len(i), lower=0, start=0)}
    problem = eq.Problem.from_blocks(F, blocks)
    result = eq.solve(problem)
    assert result.solved and natural_residual(problem, result.x) <= 1e-6
