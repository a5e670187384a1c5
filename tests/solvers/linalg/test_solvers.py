"""Every form of matrix, and every linear solver, against dense NumPy."""

import numpy as np
import pytest
from scipy import sparse

import equisweep as eq
from problems.calls import LowRank
from solvers.linalg import direct
from solvers.linalg.bordered import Bordered
from solvers.linalg.choice import by_matrix
from solvers.linalg.dense import Dense
from solvers.linalg.iterative import Krylov
from solvers.linalg.sparse import Sparse


@pytest.mark.parametrize("seed", range(5))
def test_a_bordered_matrix_acts_as_its_dense_sum(seed):
    rng, n = np.random.default_rng(seed), 40
    S = sparse.random_array((n, n), density=0.1, rng=seed, format="csr")
    U, V = sparse.csr_array(rng.normal(size=(n, 2))), sparse.csr_array(rng.normal(size=(2, n)))
    r, c, d, b = rng.uniform(1, 2, (4, 1, n))
    order, signs = rng.permutation(n), rng.choice([-1.0, 1.0], n)
    both = Bordered.of([LowRank(S, U, V)], "auto"), Dense((S + U @ V).toarray()[None])
    ours, full = (
        A.reordered(order, signs).selected(order, signs).scaled(r, c).add_diagonal(d) for A in both
    )
    for call in ("times", "transposed_times", "solve"):
        np.testing.assert_allclose(getattr(ours, call)(b), getattr(full, call)(b), atol=1e-8)
    np.testing.assert_allclose(ours.damped_solve(b, d, c), full.damped_solve(b, d, c), atol=1e-8)
    np.testing.assert_allclose(ours.plain(0).toarray(), full.plain(0), atol=1e-12)
    assert (ours.absolute().times(b) >= full.absolute().times(b) - 1e-9).all()
    assert (ours.shortfall() >= full.shortfall() - 1e-9).all()


def grid(side, axes, drift=0.0):
    line = sparse.diags_array([-1 - drift, 2, drift - 1], offsets=[-1, 0, 1], shape=(side, side))
    A = line
    for _ in range(axes - 1):
        A = sparse.kronsum(A, line)
    return sparse.csr_array(A)


@pytest.mark.parametrize("solver", ["auto", "direct", "iterative"])
@pytest.mark.parametrize(
    "A",
    [grid(16, 3), grid(16, 3, 0.3), grid(130, 2), abs(grid(16, 3)), grid(20, 2)[::-1]],
    ids=["diffusion", "drift", "flat", "symmetric", "no diagonal"],
)
def test_scaled_and_masked_systems_are_solved(A, solver):
    rng, n = np.random.default_rng(0), A.shape[0]
    rows, columns, b = 10 ** rng.uniform(-1, 1, (3, 1, n))
    rows *= -1.0 * (rng.random(n) > 0.01)
    matrix = Sparse.of([A], n, solver).scaled(rows, columns).add_diagonal(-1e-3 - (rows == 0))
    np.testing.assert_allclose(matrix.times(matrix.solve(b)), b, atol=1e-5)


def test_iterations_are_chosen_only_where_factors_would_fill():
    def chosen(A):
        return by_matrix(A, *np.ones((2, A.shape[0])), 1e-10)

    assert isinstance(chosen(grid(20, 3)), Krylov)
    assert isinstance(chosen(grid(60, 2)), direct.LU)


def test_a_full_row_and_column_do_not_fill_the_factors(monkeypatch):
    n, sizes, splu = 3000, [], direct.splu
    monkeypatch.setattr(direct, "splu", lambda *a, **k: sizes.append(lu := splu(*a, **k)) or lu)
    ones = sparse.csr_array(np.full((1, n), 100.0))
    A = sparse.block_array([[grid(n, 1) + sparse.eye_array(n), ones.T], [ones, None]], format="csr")
    b = np.cos(np.arange(n + 1))
    np.testing.assert_allclose(A @ direct.LU(A)(b), b, atol=1e-9)
    assert 0 < max(lu.nnz for lu in sizes) < 20 * n


@pytest.mark.parametrize("method", ["auto", "semismooth", "interior", "pivoting", "proximal"])
def test_a_market_with_a_total_in_every_row(method):
    cost = np.linspace(1, 3, 300)
    result = eq.solve(eq.Problem(lambda q: cost + q + q.sum() - 40, np.ones(300), 0), None, method)
    assert result.solved
    np.testing.assert_allclose(result.x, np.maximum(40 - cost - result.x.sum(), 0), atol=1e-5)
