import numpy as np
import pytest
from scipy import sparse

from problems.calls import LowRank
from solvers.linalg.matrix import Dense
from solvers.linalg.reduced import ReducedSystem, natural_units
from solvers.linalg.sparse import Bordered, Sparse

RUNS, N = 4, 7


@pytest.fixture(params=["dense", "sparse", "bordered"])
def case(request):
    """Jacobians as a `Matrix` and as an array, values of F, and an active set for each run."""
    rng = np.random.default_rng(0)
    S = rng.normal(size=(RUNS, N, N)) + 6 * np.eye(N)
    U, V = rng.normal(size=(RUNS, N, 2)), rng.normal(size=(RUNS, 2, N))
    J = S + U @ V
    parts = [LowRank(*map(sparse.csr_array, three)) for three in zip(S, U, V, strict=True)]
    forms = {
        "dense": Dense(J),
        "sparse": Sparse.of(list(J), N),
        "bordered": Bordered.of(parts, "auto"),
    }
    free = rng.random((RUNS, N)) < 0.6
    free[0], free[1] = True, False
    return forms[request.param], J, rng.normal(size=(RUNS, N)), free


def block_steps(J, f, free, shift=0.0):
    steps = np.zeros_like(f)
    for run, i in enumerate(free):
        steps[run, i] = np.linalg.solve(J[run][i][:, i] + shift * np.eye(i.sum()), -f[run, i])
    return steps


@pytest.mark.parametrize("shift", [None, 0.5])
def test_the_step_solves_the_free_block_and_leaves_held_variables(case, shift):
    matrix, J, f, free = case
    step = ReducedSystem(matrix, free, shift=shift).step(f)
    np.testing.assert_allclose(step, block_steps(J, f, free, shift or 0.0), atol=1e-12)


def test_scaling_and_slight_damping_do_not_change_the_move(case):
    matrix, J, f, free = case
    system = ReducedSystem.equilibrated(matrix, f, free, np.exp(f))
    for step in system.step(f), system.damped_step(f, np.full_like(f, 1e-13)):
        np.testing.assert_allclose(step * system.unit, block_steps(J, f, free), atol=1e-7)


def test_free_rows_allow_for_the_move_of_held_variables_to_their_bounds(case):
    matrix, J, residual, free = case
    step = ReducedSystem(matrix, free, move_held=True).step(residual)
    np.testing.assert_allclose(np.where(free, np.matvec(J, step), step), -residual, atol=1e-12)


def test_the_condition_ignores_units_and_shows_only_the_singular_run():
    rng = np.random.default_rng(1)
    J, x = rng.normal(size=(2, N, N)) + 6 * np.eye(N), 1 + rng.random((2, N))
    J[1, 0] = J[1, 1]
    rows, columns = 10.0 ** rng.integers(-8, 8, (2, 2, N))
    free, conditions = x > 0, []
    for matrix, at in (Dense(J), x), (Dense(J).scaled(rows, columns), x / columns):
        with np.errstate(all="ignore"):
            system = ReducedSystem.equilibrated(matrix, at, free, natural_units(matrix, at, free))
            conditions.append(system.condition())
    assert conditions[0][0] == pytest.approx(conditions[1][0]) and conditions[0][0] < 100
    assert min(conditions[0][1], conditions[1][1]) > 1e12
