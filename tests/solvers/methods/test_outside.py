import time

import numpy as np
import pytest
from scipy import optimize

import equisweep as eq
from solvers.methods.registry import METHODS

ROOT_OF_4 = eq.Problem(lambda x: x**2 - 4, [[1.0], [7.0]], lower=0)


@pytest.fixture(autouse=True)
def registry():
    before = dict(METHODS)
    yield
    METHODS.clear()
    METHODS.update(before)


def run(function, problem=ROOT_OF_4, **options):
    eq.method("mine")(function)
    return eq.solve_many(problem, method="mine", **options)


def test_calls_are_counted_and_the_point_is_judged():
    answers = []

    def hybr(problem, x0):
        answers.append(optimize.root(problem.F, x0, jac=problem.jacobian))
        return answers[-1].x

    results = run(hybr)
    assert results.solved.all() and results.k_total.tolist() == [1, 1]
    np.testing.assert_allclose(results.x, 2)
    assert all(n > answer.nfev for n, answer in zip(results.f_evals, answers, strict=True))


def test_a_method_cannot_claim_success_or_move_the_bounds():
    def cheat(problem, x0):
        problem.lower[:] = 3
        problem.F([3])[:] = 0
        return [3.0]

    assert not run(cheat).solved.any() and ROOT_OF_4.lower == 0


@pytest.mark.parametrize(
    ("answer", "words"),
    [(lambda: 1 / 0, "ZeroDivision"), (lambda: None, "one point"), (lambda: [np.nan], "finite")],
)
def test_a_broken_method_fails_only_that_run_and_is_named(answer, words):
    results = run(lambda problem, x0: answer() if x0[0] == 7 else [2.0])
    assert results.status.tolist() == ["solved", "method_error"]
    assert "mine" in results.message[1] and words in results.message[1]


def test_the_time_limit_ends_a_method_that_swallows_exceptions():
    def endless(problem, x0):
        while True:
            try:
                time.sleep(0.001)
                problem.F(x0)
            except Exception:
                continue

    assert run(endless, time_limit=0.02).status.tolist() == ["time_limit"] * 2


def test_a_bug_in_the_model_is_not_blamed_on_the_method():
    problem = eq.Problem(lambda x: {1.0: 5}[float(x[0])], [1.0])
    assert run(lambda problem, x0: problem.F([2]), problem).status == "model_error"
    with pytest.raises(KeyError):
        eq.solve(problem, method="mine")


@pytest.mark.parametrize("name", ["auto", "all", "a/b", "", len])
def test_a_bad_name_is_refused(name):
    with pytest.raises(eq.InputError, match="name"):
        eq.method(name)
