"""The ledger books iterates late. That must not show in any result."""

import pickle

import numpy as np
import pytest

from problems import Problem, load
from problems.evaluation.evaluator import evaluator
from solvers import solve, solve_many
from solvers.batch_problem import BatchProblem
from solvers.ledger import Ledger, Limits
from solvers.verdict.criterion import Tolerances

COMPARED = ("status", "x", "residual", "k_semi", "k_total", "j_global", "f_evals", "jac_evals")


def ledger_of_line(budget=100, time_limit=None):
    """A ledger of one run of F(x) = x, and a function that records a point."""
    problem, runs = Problem(lambda x: x, [9.0], jacobian=lambda x: 1.0), np.arange(1)
    limits = Limits(Tolerances(1e-6), budget, time_limit)
    ledger = Ledger(BatchProblem(evaluator(problem), runs), limits, problem.starts)
    return ledger, lambda x: ledger.record(runs, x, x.copy(), np.ones(1))[0]


@pytest.mark.parametrize("method", ["auto", "semismooth", "interior", "tunneling_classical"])
@pytest.mark.parametrize("budget", [3, 25])
def test_booking_each_iterate_at_once_gives_the_same_results(method, budget, monkeypatch):
    problem, options = load("kojshin"), {"max_iterations": budget, "history": "full"}
    late = solve_many(problem, method=method, **options)
    monkeypatch.setattr("solvers.ledger.STRETCH_ENTRIES", 0)
    at_once = solve_many(problem, method=method, **options)
    for one, other in zip(late, at_once, strict=True):
        assert one.history.tobytes() == other.history.tobytes()
        for name in COMPARED:
            np.testing.assert_array_equal(getattr(one, name), getattr(other, name))


def test_a_run_ends_at_its_budget_with_its_best_point_even_if_that_array_was_reused():
    ledger, record = ledger_of_line(budget=3)
    x, live = np.empty((1, 1)), []
    for value in (9.0, 2.0, 5.0, 4.0):
        x[:] = value
        live.append(record(x))
    assert live == [True, True, True, False]
    assert (ledger.x.item(), ledger.k_total.item()) == (2.0, 3)


def test_a_run_ends_at_the_first_iterate_after_its_time_limit(monkeypatch):
    now = [0.0]
    monkeypatch.setattr("solvers.ledger.perf_counter", lambda: now[0])
    ledger, record = ledger_of_line(time_limit=2.5)
    live = []
    for second in (1.0, 2.0, 3.0):
        now[0] = second
        live.append(record(np.ones((1, 1))))
    assert live == [True, True, False]
    assert ledger.seconds.item() == 3.0


def test_a_history_that_was_never_read_is_pickled():
    result = pickle.loads(pickle.dumps(solve(load("nash"))))
    assert result.history.iteration.tolist() == list(range(result.k_total + 1))


def test_a_bound_that_was_changed_in_place_is_obeyed():
    problem = Problem(lambda x: x + 1, [5.0], 0.0, jacobian=lambda x: 1.0)
    assert solve(problem).x == 0
    problem.lower[:] = 2.0
    assert solve(problem).x == 2
