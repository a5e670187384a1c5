"""Every form of matrix, and every linear solver, against dense NumPy."""

import sys

import numpy as np
import pytest
from scipy import sparse

import equisweep as eq
from problems.calls import LowRank
from solvers.linalg import direct
from solvers.linalg.iterative import Krylov
from solvers.linalg.matrix import Dense
from solvers.linalg.sparse import Bordered, Sparse, automatic_solver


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
        return automatic_solver(A, *np.ones((2, A.shape[0])), 1e-10)

    assert isinstance(chosen(grid(20, 3)), Krylov)
    assert isinstance(chosen(grid(60, 2)), direct.LU)


def test_without_pyamg_a_flat_grid_is_factorised_and_a_solid_one_iterated(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyamg", None)
    for A, kind in (grid(170, 2), direct.LU), (grid(20, 3), Krylov):
        ones = np.ones(A.shape[0])
        solve = automatic_solver(A, ones, ones, 1e-10)
        assert isinstance(solve, kind)
        np.testing.assert_allclose(A @ solve(ones), ones, atol=1e-7)


def test_without_pyamg_the_iterative_solver_works_and_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyamg", None)
    A, b = grid(300, 1), np.ones((1, 300))
    with pytest.warns(UserWarning, match=r"equisweep\[multigrid\]"):
        d = Sparse.of([A], 300, "iterative").solve(b)
    np.testing.assert_allclose(A @ d[0], b[0], atol=1e-7)


def test_with_pyamg_a_wide_flat_grid_is_solved_by_multigrid():
    pytest.importorskip("pyamg")
    A, ones = grid(170, 2), np.ones(170**2)
    solve = automatic_solver(A, ones, ones, 1e-10)
    np.testing.assert_allclose(A @ solve(ones), ones, atol=1e-7)
    assert solve.multigrid is not None and solve.direct is None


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
