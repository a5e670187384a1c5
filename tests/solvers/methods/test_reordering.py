"""A method may see the rows of F in another order, and the user's results do not show it."""

import numpy as np

from problems import Problem
from problems.evaluation.evaluator import evaluator
from solvers.batch_problem import BatchProblem
from solvers.ledger import Ledger, Limits
from solvers.methods.newton import Newton
from solvers.methods.reordering import ReorderedProblem, run_reordered
from solvers.verdict.criterion import Tolerances

M, Q = np.array([[1.0, 2, 0], [0, 3, 4], [5, 0, 6]]), np.array([1.0, -2, 3])
ORDER, SIGNS = np.array([2, 0, 1]), np.array([1.0, -1, 1])
RUNS, X = np.arange(1), np.array([[1.0, 2, 3]])


def linear_model():
    problem = Problem(lambda x: M @ x + Q, X, jacobian=lambda x: M)
    return problem, BatchProblem(evaluator(problem), RUNS)


def test_every_evaluation_is_reordered_and_the_counters_are_shared():
    _, model = linear_model()
    view, f = ReorderedProblem(model, ORDER, SIGNS), (X @ M.T + Q)[:, ORDER] * SIGNS
    for evaluate in (view.values, view.own_values, view.probe, view.speculate):
        np.testing.assert_array_equal(evaluate(RUNS, X), f)
    np.testing.assert_array_equal(view.probe_own(RUNS, X, {}), f)
    for jacobians in (view.jacobians, view.probe_jacobians):
        _, matrix = next(jacobians(RUNS, X, f))
        np.testing.assert_array_equal(matrix.plain(0), M[ORDER] * SIGNS[:, None])
    assert view.looks_linear(RUNS, X, f).all() and view.draws is model.draws
    assert (model.f_evals[0], model.jac_evals[0]) == (2, 1)


def test_the_ledger_sees_the_users_own_rows():
    problem, model = linear_model()
    ledger, method = Ledger(model, Limits(Tolerances(1e-6), 10), X), Newton()
    with np.errstate(all="ignore"):
        run_reordered(method, model, method.begin(model, X, ledger), ledger, ORDER, SIGNS)
    result = ledger.finalise(problem, "given")[0]
    assert result.solved
    np.testing.assert_allclose(result.x, np.linalg.solve(M, -Q))

    seen = []
    ledger.record = lambda runs, x, f, *rest: seen.append((x, f)) or np.zeros(1, dtype=bool)
    run_reordered(method, model, method.begin(model, X, ledger), ledger, ORDER, SIGNS)
    np.testing.assert_array_equal(seen[0][1], X @ M.T + Q)
