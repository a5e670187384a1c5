"""Backtracking and patience, which all methods share."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest

from problems import Problem
from problems.evaluation.evaluator import evaluator
from solvers.batch_problem import Batch
from solvers.methods.linesearch import Patience, backtrack, halvings
from solvers.methods.newton import Newton
from solvers.running import run


@dataclass
class Position(Batch):
    x: np.ndarray


@pytest.mark.parametrize("seed", range(20))
def test_each_entry_takes_its_first_accepted_length_or_stays_where_it_is(seed):
    rng = np.random.default_rng(seed)
    start, longest = Position(np.arange(6), np.arange(6.0)), 2 ** rng.uniform(-6, 1, 6)
    searching = rng.random(6) < (0.6, 1)[seed % 2]

    def trial(i, t):
        return Position(start.runs[i], start.x[i] + t), t <= longest[i]

    new, step = backtrack(start, halvings(4), trial, np.flatnonzero(searching))
    expected = [max(t for t in (1, 0.5, 0.25, 0.125, 0) if t <= most) for most in longest]
    np.testing.assert_array_equal(step, searching * np.array(expected))
    np.testing.assert_array_equal(new.x, np.arange(6) + step)
    np.testing.assert_array_equal(start.x, np.arange(6))


@pytest.mark.parametrize("raises", [False, True])
def test_looking_ahead_changes_no_step_and_no_count(raises):
    def F(X):
        if raises and (np.abs(X - 1) < 0.3).any():
            raise ValueError("a hole in the domain")
        return np.arctan(X)

    starts = np.linspace(3, 40, 12)[:, None]
    problem = Problem(F, starts, vectorized=True, jacobian=lambda X: 1 / (1 + X[..., None] ** 2))
    ahead, plain = (
        run(
            problem, starts, Newton(), "printed", True, replace(evaluator(problem), batched=batched)
        )
        for batched in (True, False)
    )
    steps = plain.history.columns["step"]
    assert 0 < steps[steps > 0].min() < 1 / 8
    np.testing.assert_array_equal(ahead.history.columns["step"], steps)
    np.testing.assert_array_equal(ahead.f_evals, plain.f_evals)


@pytest.mark.parametrize("logarithms", [False, True])
def test_patience_ends_without_a_gain_of_a_tenth_or_where_f_fades(logarithms):
    runs, model = np.arange(3), SimpleNamespace(shape=(3, 1))
    monitor = SimpleNamespace(watch_fading=lambda runs: lambda runs: runs == 2)
    patience = Patience(model, monitor, runs, 3, log_errors=np.zeros(3) if logarithms else None)
    errors = np.array([0.99, 0.95, 0.5]) ** np.arange(1, 9)[:, None]
    lasted = sum(patience.lasts(runs, np.log(e) if logarithms else e) for e in errors)
    assert lasted.tolist() == [2 if logarithms else 3, 8, 0]
