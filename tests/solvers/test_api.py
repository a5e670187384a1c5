import time

import numpy as np
import pytest

from problems import Problem, load
from solvers import solve, solve_many
from solvers.methods.registry import BUILT_IN

FIELDS = [
    "status",
    "message",
    "x",
    "f",
    "residual",
    "k_semi",
    "k_total",
    "j_global",
    "f_evals",
    "jac_evals",
    "rung",
]


@pytest.mark.parametrize("method", BUILT_IN)
@pytest.mark.parametrize("name", ["games_like", "colvdual", "billups"])
def test_a_row_alone_and_in_a_batch_are_the_same_run(method, name):
    problem = load(name)
    starts = np.random.default_rng(0).uniform(0, 3, (70, problem.n))
    together = solve_many(problem, starts, method=method, max_iterations=80)
    for i in {0, 69, int(together.k_total.argmax())}:
        alone = solve(problem, starts[i], method=method, max_iterations=80)
        for field in FIELDS:
            np.testing.assert_array_equal(getattr(alone, field), getattr(together[i], field))
        np.testing.assert_array_equal(alone.history, together[i].history)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_bug_ends_one_run_of_many_but_is_raised_by_solve(vectorized):
    def F(x):
        if np.any(x == 7):
            raise KeyError("no such\nplant")
        return np.log(x) - 1

    problem = Problem(F, [1.0], vectorized=vectorized)
    results = solve_many(problem, [[2], [7], [-1e12], [4]])
    assert list(results.status[[0, 1, 3]]) == ["solved", "model_error", "solved"]
    assert "KeyError" in results.message[1] and "\n" not in results.message[1]
    np.testing.assert_array_equal(results.x[[0, 3]], solve_many(problem, [[2], [4]]).x)
    with pytest.raises(KeyError):
        solve(problem, [7])


@pytest.mark.parametrize("method", BUILT_IN)
def test_the_history_has_a_row_per_iterate_and_agrees_with_the_counters(method):
    for result in solve_many(load("games_like"), method=method, history="full"):
        history = result.history
        assert history.iteration.tolist() == list(range(result.k_total + 1))
        assert (history.phase[1:] == "newton").sum() == result.k_semi
        np.testing.assert_array_equal(history.x[0], result.x0)
        assert result.residual == (history.residual[-1] if result.solved else min(history.residual))


@pytest.mark.parametrize("method", BUILT_IN)
@pytest.mark.parametrize("exact", [True, False])
def test_the_model_is_called_only_inside_the_bounds(method, exact):
    original, seen = load("games_like"), []

    def watched(function):
        return lambda X: (
            seen.append(X.copy()),
            function(np.frombuffer(X.tobytes()).reshape(X.shape)),
        )[1]

    jacobian = watched(original.jacobian) if exact else None
    problem = Problem(
        watched(original.F),
        original.starts - 0.5,
        original.lower,
        2,
        jacobian=jacobian,
        vectorized=True,
    )
    solve_many(problem, method=method, max_iterations=100)
    points = np.concatenate([X for X in seen if isinstance(X, np.ndarray)])
    assert (points >= problem.lower).all() and (points <= problem.upper).all()


def test_printed_semismooth_carries_on_where_the_default_gives_up():
    problem = load("colvdual")
    printed = solve(problem, method="semismooth", preset="printed", max_iterations=60)
    assert (printed.status, printed.k_total) == ("iteration_limit", 60)
    assert solve(load("billups"), method="semismooth").status == "stalled"


def test_the_seed_changes_the_escapes():
    problem = load("games_like")
    one, two = (solve_many(problem, method="tunneling_exponential", seed=s) for s in (1, 2))
    assert one.k_total.tolist() != two.k_total.tolist()


def test_no_starts_give_no_results():
    assert solve_many(load("billups"), np.empty((0, 1))).x.shape == (0, 1)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"method": "tunelling_classical"}, "tunneling_classical"),
        ({"tool": 1e-3}, "did you mean 'tol'"),
        ({"tol": -1}, "tol must be a positive number"),
        ({"tol": float("nan")}, "tol must be"),
        ({"max_iterations": 2.5}, "max_iterations must be a whole number"),
        ({"preset": "print"}, "printed"),
        ({"x0": [1, 2]}, "x0 has 2 values, for 1 variables"),
    ],
)
def test_a_malformed_call_is_named(keywords, words):
    with pytest.raises((ValueError, TypeError), match=words):
        solve(load("billups"), **keywords)


def test_the_result_says_where_the_time_went():
    def F(x):
        time.sleep(0.01)
        return x**3 - 8

    result = solve(Problem(F, [1.0], jacobian=lambda x: [3 * x**2]))
    assert set(result.timings) == {"setup", "F", "jacobian", "linear_algebra", "other"}
    assert result.timings["F"] >= 0.01 * result.f_evals and min(result.timings.values()) > 0


@pytest.mark.parametrize(("terminal", "wanted"), [(True, True), (True, False), (False, True)])
def test_a_long_solve_shows_its_progress_on_a_terminal(monkeypatch, capsys, terminal, wanted):
    monkeypatch.setattr("solvers.timing.DELAY", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    solve(Problem(lambda x: x**3 - 8, [1.0]), progress=wanted)
    shown = capsys.readouterr().err
    assert ("iteration 0, residual 7.0e+00" in shown) == (terminal and wanted)
    assert not shown or not shown.split("\r")[-2].strip()
