"""F, the bounds and the scale belong to a run, and no run feels another."""

import platform
import subprocess
import sys

import numpy as np
import pytest
from helpers import ENVIRONMENT

from problems import Problem, load
from problems.bounds import Box
from problems.evaluation.evaluator import differenced, evaluator
from solvers import solve, solve_many
from solvers.batch_problem import BatchProblem
from solvers.methods.registry import BUILT_IN, named
from solvers.running import run


@pytest.mark.parametrize("method", BUILT_IN)
def test_runs_with_their_own_f_and_bounds_go_as_they_would_alone(method):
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
    by_run = differenced(alone[0], box, lambda runs, X, errors: F(X, shifts[runs]), "")
    together = run(alone[0], starts, named(method), "default", True, by_run, max_iterations=150)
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


def test_probes_leave_no_mark_where_a_method_is_counted_and_its_errors_are_noted():
    def F(x):
        if x[0] > 1:
            raise ValueError("outside") if x[0] < 2.5 else KeyError("a bug")
        return x

    problem = Problem(F, [0.0], jacobian=lambda x: [F(x)])
    model = BatchProblem(evaluator(problem), np.arange(4))
    runs, x, errors = np.array([3, 1, 2]), np.array([[0.5], [2], [3]]), {}
    model.probe_own(runs, x, errors)
    list(model.probe_jacobians(runs, x, model.probe(runs, x)))
    assert {run: type(error) for run, error in errors.items()} == {1: ValueError, 2: KeyError}
    assert not (model.f_evals.any() or model.jac_evals.any() or model.bugs or model.domain_errors)

    list(model.jacobians(runs, x, x))  # these matrices come from the cache, with their errors
    assert model.jac_evals.tolist() == [0, 1, 1, 1]
    assert (list(model.domain_errors), list(model.bugs), model.faulty) == ([1], [2], [2])


PAGE_FAULTS = """
import resource, numpy as np
from solvers.running import reuse_freed_memory

def page_faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(20):
        arrays = [np.ones(2**17) for _ in range(8)]
        del arrays
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

without = page_faults()
reuse_freed_memory()
print(without, page_faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it tunes glibc's allocator")
def test_reusing_freed_memory_spares_large_temporaries_their_page_faults():
    command = [sys.executable, "-c", PAGE_FAULTS]  # a new process, since the effect lasts
    without, after = map(int, subprocess.check_output(command, env=ENVIRONMENT).split())
    assert after < without / 5
