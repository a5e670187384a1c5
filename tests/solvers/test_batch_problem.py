"""The model seam: F, the bounds and the scale belong to a row, and no row feels another."""

import numpy as np
import pytest

from problems import Problem, load
from problems.bounds import Box
from problems.derivatives.evaluator import differenced
from solvers import solve, solve_many
from solvers.methods import BUILT_IN, named
from solvers.running import run


@pytest.mark.parametrize("method", BUILT_IN)
def test_rows_with_their_own_f_and_bounds_run_as_they_would_alone(method):
    shifts, caps = np.linspace(1.01, 9, 6), np.linspace(2.5, 3.5, 6)

    def F(X, shift):
        return np.column_stack([(X[:, 0] - 1) ** 2 - shift, X[:, 1] ** 3 - X[:, 0]])

    alone = [
        Problem(lambda X, s=s: F(X, s), [0, cap / 9], 0, cap, vectorized=True, trace=False)
        for s, cap in zip(shifts, caps, strict=True)
    ]
    lower, upper, scale, starts = (
        np.vstack([getattr(problem, name) for problem in alone])
        for name in ("lower", "upper", "scale", "starts")
    )
    box = Box(lower, upper, scale=scale)
    by_row = differenced(alone[0], box, lambda rows, X, errors: F(X, shifts[rows]), "")
    together = run(alone[0], starts, named(method), "default", True, by_row, max_iterations=150)
    for problem, result in zip(alone, together, strict=True):
        expected = solve(problem, method=method, max_iterations=150)
        assert (result.status, result.k_total) == (expected.status, expected.k_total)
        np.testing.assert_array_equal(result.x, expected.x)
    assert method != "auto" or together.solved.all()


def test_a_stale_trace_costs_only_the_runs_that_meet_it():
    def F(x):  # the trace is right near the root 1, and wrong near 30
        true = (x - 1) * (x - 30)
        return true if isinstance(x, np.ndarray) else true + np.maximum(x - 25, 0)

    problem, starts = Problem(F, [1.5]), [[2.0], [40.0], [0.5]]
    results = solve_many(problem, starts)
    np.testing.assert_allclose(results.x[:, 0], [1, 30, 1], rtol=1e-6)
    assert [r.derivatives.startswith("exact") for r in results] == [True, False, True]
    for start, result in zip(starts, results, strict=True):
        alone = solve(problem, start)
        assert (alone.derivatives, alone.f_evals) == (result.derivatives, result.f_evals)
        np.testing.assert_array_equal(alone.history, result.history)


@pytest.mark.parametrize("name", ["nash", "colvdual", "games_like", "ehl_k40"])
def test_no_jacobian_is_evaluated_twice_at_one_point(name):
    original, seen = load(name), []

    def jacobian(x):
        seen.append(x.tobytes())
        return original.jacobian(x[None])[0]

    bounds = original.lower, original.upper
    result = solve(Problem(original.evaluate, 3 * original.starts[0], *bounds, jacobian=jacobian))
    assert result.solved and len(set(seen)) == len(seen)
