import numpy as np
import pytest
from helpers import natural_residual

from benchmarks import families
from problems import Problem, load
from problems.library import ENTRIES
from solvers import solve, solve_many


@pytest.mark.parametrize("name", ENTRIES)
def test_every_listed_start_is_solved(name):
    problem = load(name)
    results = solve_many(problem)
    assert results.solved.all() and results.kept_start.all()
    assert (natural_residual(problem, results.x) <= 1e-6).all()


def test_easy_starts_pay_nothing_and_hard_ones_name_their_rung():
    easy = load("nash")
    np.testing.assert_array_equal(
        solve_many(easy).f_evals, solve_many(easy, method="semismooth").f_evals
    )
    auto = solve_many(load("games_like"), preset="printed")
    assert {"newton", "interior"} <= set(auto.rung)
    for result in auto:
        rungs = list(dict.fromkeys(result.history.rung))
        assert (rungs[0], rungs[-1]) == ("newton", result.rung)
        assert (result.history.phase == "restart").sum() == len(rungs) - 1 <= result.j_global


def test_a_run_that_abandons_its_start_says_so():
    problem = Problem(lambda X: np.where(X < 2e4, X - 3, -1.0), [1e5], vectorized=True)
    result = solve(problem)
    assert result.solved and not result.kept_start


@pytest.mark.parametrize("seed", range(40))
def test_every_strongly_monotone_problem_is_solved(seed):
    problem = families.monotone(seed)
    results = solve_many(problem)
    assert results.solved.all() and (natural_residual(problem, results.x) <= 1e-6).all()


@pytest.mark.parametrize("seed", range(20))
def test_solved_is_never_said_falsely(seed):
    problem = families.general(seed)
    results = solve_many(problem, max_iterations=400)
    np.testing.assert_array_equal(natural_residual(problem, results.x), results.residual)
    assert (results.residual[results.solved] <= 1e-6).all()
    assert not solve_many(families.unsolvable(seed), max_iterations=400).solved.any()
