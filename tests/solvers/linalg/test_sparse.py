import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from helpers import ENVIRONMENT, natural_residual
from scipy import sparse

from problems import Problem, load
from solvers import solve
from solvers.linalg.matrix import Dense
from solvers.linalg.sparse import Sparse
from solvers.methods.registry import BUILT_IN


@pytest.mark.parametrize("seed", range(10))
def test_the_sparse_matrix_behaves_as_the_dense_one(seed):
    rng = np.random.default_rng(seed)
    A = sparse.random_array((30, 30), density=0.2, rng=rng) + 1e-14 * (seed % 2) * sparse.eye_array(
        30
    )
    A = (A + sparse.eye_array(30).tocsr()[rng.permutation(30)]).tocsr()
    rows, columns, diagonal, b = rng.uniform(0.5, 2, (4, 1, 30))
    for use in (
        lambda M: M.solve(b),
        lambda M: M.scaled(rows, columns).add_diagonal(diagonal).factorised()(b),
        lambda M: M.damped_solve(b, diagonal),
        lambda M: M.damped_solve(b, diagonal, b[:, ::-1]),
        lambda M: M.transposed_times(b),
        lambda M: M.row_sizes(columns),
        lambda M: M.column_sizes(),
    ):
        found, wanted = use(Sparse.of([A], A.shape[0])), use(Dense(A.toarray()[None]))
        np.testing.assert_allclose(found, wanted, 1e-6, 1e-9, equal_nan=False)


def test_a_singular_sparse_matrix_gives_nan():
    assert np.isnan(Sparse([sparse.csr_array(np.ones((2, 2)))]).solve(np.ones((1, 2)))).all()


@pytest.mark.parametrize(
    ("name", "total", "at_lower", "at_upper"),
    [("obstacle", 624.553085, 137, 294), ("bratu", 1470.775049, 0, 324)],
)
def test_the_grid_problems_match_an_independent_implementation(name, total, at_lower, at_upper):
    result = solve(load(name, size=50), tol=1e-9)
    assert result.solved and np.isclose(result.x.sum(), total, rtol=1e-7)
    assert (result.x == result.problem.lower).sum() == at_lower
    assert (result.x == result.problem.upper).sum() == at_upper


def test_the_iteration_count_of_auto_stays_nearly_flat():
    small, large = (solve(load("obstacle", size=size), tol=1e-8) for size in (40, 120))
    assert small.solved and large.solved and large.k_total <= 1.5 * small.k_total


# Plain Newton and pivoting have no escape, and three escapes lose their way among so many rows.
TRAPPED = {
    "semismooth": "stalled",
    "pivoting": "stalled",
    "tunneling_exponential": "iteration_limit",
    "filled_exponential": "iteration_limit",
    "filled_rational": "iteration_limit",
    "restart": "iteration_limit",
}


@pytest.mark.parametrize("method", BUILT_IN)
def test_no_method_makes_a_dense_matrix(method):
    n = 1000 if method == "pivoting" else 3000  # one trap in many easy rows, and a full row

    def F(x):
        trap = (x[:1] - 1) ** 2 - 1.01
        return np.concatenate([trap, x[1:-1] - 1, x[-1:] - x[:-1].mean()])

    problem = Problem(F, np.append(0, np.ones(n - 1)), lower=0)
    solve(problem, max_iterations=1)  # so that imports are not counted
    tracemalloc.start()
    result = solve(problem, method=method, max_iterations=60 if method in TRAPPED else 200)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * n * 8 / 3 and result.derivatives.startswith("exact")
    assert result.status == TRAPPED.get(method, "solved")
    escapes = method.startswith(("tunneling", "filled", "proximal"))
    assert result.j_global > 0 or not escapes  # so the escape's memory was counted
    if method in TRAPPED:  # the best point seen is the trap, and its residual is told truly
        assert result.x[0] == 0 and np.isclose(result.residual, 0.01)
    else:
        assert np.isclose(result.x[0], 1 + np.sqrt(1.01))
        assert natural_residual(problem, result.x) <= 1e-6


def test_a_large_model_in_sliced_numpy_is_traced_and_solved():
    def F(x):
        u = np.zeros((102, 102))
        u[1:-1, 1:-1] = x.reshape(100, 100)
        stencil = 4 * u[1:-1, 1:-1] - u[2:, 1:-1] - u[:-2, 1:-1] - u[1:-1, 2:] - u[1:-1, :-2]
        return stencil.ravel() + 1e-3 * (x**3 - 1)

    problem = Problem(F, np.zeros(10_000), 0, 0.5)
    result = solve(problem)
    assert result.derivatives.startswith("exact") and natural_residual(problem, result.x) <= 1e-6


SINGULAR = """
import numpy as np
from scipy import sparse
from solvers.linalg.sparse import Sparse
rng, n = np.random.default_rng(0), 300
for k in range(60):  # 2 to 61 rows crowd into one column fewer; stored zeros may hide it
    A = (rng.random((n, n)) < 0.01) * rng.normal(size=(n, n)) + np.eye(n)[rng.permutation(n)]
    A[: k + 2, k + 1 :] = 0
    A = (A.T if k % 2 else A)[rng.permutation(n)]
    i, j = np.nonzero((A != 0) | (np.eye(n, dtype=bool) & (k % 3 == 0)))
    stored = sparse.csr_array((A[i, j], (i, j)), (n, n))
    assert np.isnan(Sparse([stored]).solve(np.ones((1, n)))).all()
"""


def test_a_structurally_singular_matrix_gives_nan_and_no_crash():
    spoilt_heap = ENVIRONMENT | {"MALLOC_PERTURB_": "165"}
    subprocess.run([sys.executable, "-c", SINGULAR], env=spoilt_heap, check=True)


def test_duplicates_are_summed_and_the_given_matrix_is_left_alone():
    parts = [1.0, 1, 1, 3, 5, -5], [1, 0, 0, 1, 0, 0], [0, 3, 6]
    A = sparse.csr_array(parts)
    matrix, ones = Sparse.of([A], 2), np.ones((1, 2))
    np.testing.assert_allclose(matrix.solve(3 * ones), ones)
    assert matrix.row_sizes().tolist() == [[2, 3]] and matrix.column_sizes().tolist() == [[2, 3]]
    assert (A.data.tolist(), A.indices.tolist(), A.indptr.tolist()) == parts
