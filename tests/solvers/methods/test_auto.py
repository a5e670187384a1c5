import itertools
from pathlib import Path

import numpy as np
import pytest
from helpers import natural_residual

from benchmarks import families
from problems import Problem, load
from problems.library import ENTRIES
from solvers import solve, solve_many
from solvers.methods.registry import METHODS

RUNGS = ["interior", "marquardt", "multistart", "newton", "pivoting", "proximal"]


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
    auto = solve_many(load("billups"), [0.0, 0.5, 3.0], preset="printed")
    assert len(set(auto.rung)) > 1
    for result in auto:
        rungs = list(dict.fromkeys(result.history.rung))
        assert rungs[-1] == result.rung
        assert (result.history.phase == "restart").sum() == len(rungs) - 1 <= result.j_global


def test_newton_opens_only_where_the_active_set_of_the_start_determines_a_point():
    problem = load("hansmcp")  # its start runs all 26 activities, in an economy of 14 goods
    nudged = solve(problem).x * np.random.default_rng(0).uniform(0.99, 1.01, problem.n)
    results = solve_many(problem, [problem.starts[0], nudged])
    assert [set(result.history.rung) for result in results] == [{"interior"}, {"newton"}]


def test_a_small_game_goes_straight_to_pivoting():
    problem = load("games_like")
    result = solve(problem, np.random.default_rng(0).uniform(0, 1, problem.n))
    assert result.rung == "pivoting" and result.k_total == 1


def test_a_run_that_abandons_its_start_says_so():
    problem = Problem(lambda X: np.where(X < 2e4, X - 3, -1.0), [1e5], vectorized=True)
    result = solve(problem)
    assert result.solved and not result.kept_start


def test_a_model_in_indices_is_solved_from_the_flat_start():
    """F is flat but for a narrow window about 1, which no random start in ten variables hits."""
    problem = Problem(lambda x: 0.03**2 - np.clip(x - 1.02, -0.05, 0.05) ** 2, np.full(10, 500), 0)
    result = solve(problem)
    assert result.solved and not result.kept_start
    np.testing.assert_allclose(result.x, 0.99, atol=1e-4)


@pytest.mark.parametrize("seed", range(40))
def test_every_strongly_monotone_problem_is_solved(seed):
    problem = families.monotone(seed)
    results = solve_many(problem)
    assert results.solved.all() and (natural_residual(problem, results.x) <= 1e-6).all()


@pytest.mark.parametrize("seed", range(20))
def test_solved_is_never_said_falsely(seed):
    problem, budget = families.general(seed), 400 if seed < 4 else 120
    results = solve_many(problem, max_iterations=budget)
    np.testing.assert_array_equal(natural_residual(problem, results.x), results.residual)
    assert (results.residual[results.solved] <= 1e-6).all()
    assert not solve_many(families.unsolvable(seed), max_iterations=budget).solved.any()


def test_local_stays_with_the_start_and_fails_fast():
    problem = Problem(lambda X: np.where(X < 2e4, X - 3, -1.0), [1e5], vectorized=True)
    result = solve(problem, local=True)
    assert not result.solved and result.kept_start and result.k_total < 170
    three_roots = Problem(lambda x: x**3 - x, [[-1.1], [0.1], [1.1]])
    np.testing.assert_allclose(solve_many(three_roots, local=True).x.T, [[-1, 0, 1]], atol=1e-6)


def test_a_run_that_fails_takes_each_of_the_six_rungs_once():
    problem = Problem(lambda X: 2 + np.sin(X), np.ones(2), vectorized=True)
    rungs = solve(problem, max_iterations=700).history.rung
    assert sorted(name for name, _ in itertools.groupby(rungs)) == RUNGS


def test_every_ladder_ends_up_offering_each_rung_and_none_twice():
    for ladder in (stage.action for stage in METHODS["auto"].rungs.stages):
        assert ladder.once
        assert sorted({rung.name for rung in ladder.stages}) == RUNGS
        assert sorted(rung.name for rung in ladder.stages if rung.when is None) == RUNGS


def test_the_manual_shows_the_tree():
    manual = Path(__file__).parents[3] / "docs" / "methods.md"
    assert f"```text\n{METHODS['auto']}\n```" in manual.read_text(encoding="utf-8")


def test_pivoting_does_not_open_on_a_problem_that_is_linear_only_near_its_listed_start():
    problem = load("colvdual")
    starts = np.random.default_rng(0).uniform(0.1, 10, (4, problem.n))
    assert {result.history["rung"][0] for result in solve_many(problem, starts)} == {"newton"}
