"""Scenarios in one batch give what each problem gives alone."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, natural_residual
from hypothesis import given, settings
from hypothesis import strategies as st

import equisweep as eq
from solvers import ledger
from solvers.verdict.infeasibility import conflict

MARKET = ROOT / "examples/market.py"
SHARED = {"tax": 0.0}


def assert_as_alone(model, table):
    results = eq.solve_many(model, scenarios=table)
    assert len(results) == len(table)
    for params, result in zip(table, results, strict=True):
        alone = eq.solve(problem := eq.load(model, **params))
        assert result.solved and natural_residual(problem, result.x) <= 1e-6
        np.testing.assert_allclose(result.x, alone.x, atol=2e-5, rtol=1e-5)
        for name, value in alone.outputs.items():
            np.testing.assert_allclose(result.outputs[name], value, atol=1e-4, rtol=1e-5)
    return results


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.integers(1, 6))
def test_random_monotone_models(seed, n):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n))

    def model(q=None, cap=1.0, bend=0.0):
        return eq.Problem(
            lambda x: (A @ A.T + np.eye(n)) @ x + q + bend * x**3,
            np.full(n, cap / 2),
            lower=0,
            upper=cap,
            outputs=lambda x: {"value": q @ x, "room": cap - x},
        )

    table = [
        {"q": 3 * rng.normal(size=n), "cap": rng.uniform(0.1, 3), "bend": rng.uniform()}
        for _ in range(6)
    ]
    assert "parameters" in assert_as_alone(model, table).derivatives


def branching(tax=0.0):
    return eq.Problem((lambda x: x - tax) if tax > 1 else (lambda x: x + tax - 9), [1.0], 0)


def sized(tax=1):
    return eq.Problem(lambda x: x - np.arange(tax), np.ones(tax))


def sharing(tax=0.0):
    SHARED["tax"] = tax
    return eq.Problem(lambda x: x - SHARED["tax"], [1.0], outputs=lambda x: {"t": SHARED["tax"]})


def converting(tax=0.0):
    return eq.Problem(lambda x: x - math.floor(tax) - float(f"{tax:.1f}"), [1.0])


def asking(tax=0.0):
    shift = tax if isinstance(tax, int | float) and tax > 1 else 0.0
    return eq.Problem(lambda x: x - shift, [1.0])


def fixing(tax=0.0):
    return eq.Problem(lambda x: x - 7, [1.0], lower=1, upper=np.inf if tax == 3 else tax)


def given_jacobian(tax=0.0):
    return eq.Problem(lambda x: x**3 + x - tax, [1.0], jacobian=lambda x: [3 * x**2 + 1])


@pytest.mark.parametrize(
    "model", [branching, sized, sharing, converting, asking, fixing, given_jacobian]
)
def test_no_scenario_is_solved_with_anothers_F(model):
    assert_as_alone(model, [{"tax": tax} for tax in (1, 2, 3, 1, 4)])


def test_the_model_is_traced_once():
    symbols = []

    def model(tax=0.0):
        symbols.append(not np.isscalar(tax))
        return eq.Problem(lambda x: x**3 - tax, [1.0])

    results = eq.solve_many(model, scenarios=200, params={"tax": "interval(1,2)"})
    assert results.solved.all() and sum(symbols) == 1
    more = eq.solve_many(model, scenarios=300, params={"tax": "interval(1,2)"})
    np.testing.assert_array_equal(more.x[:200], results.x)


def test_a_rejected_scenario_costs_one_row():
    def model(tax=0.0):
        if tax < 0:
            raise ValueError("no subsidies")
        return eq.Problem(lambda x: x - tax, [1.0])

    results = eq.solve_many(model, scenarios=[{"tax": t} for t in (-1.0, 2.0, -3.0, 4.0)])
    assert list(results.status) == ["model_error", "solved"] * 2
    assert "no subsidies" in results.message[2] and results[3].x == pytest.approx(4)


def test_values_that_are_no_numbers_stay_apart():
    def model(demand=None):
        return eq.Problem(lambda p: p - demand(p), [1.0], lower=0)

    assert_as_alone(model, [{"demand": lambda p: 10 - p}, {"demand": lambda p: 16 / p}])


def test_a_frame_gives_a_frame_by_scenario_and_start():
    table = pd.DataFrame({"scenario": ["none", "=high"], "TAX": [0, 2]})
    results = eq.solve_many(MARKET, np.outer([1, 2, 3], np.ones(11)), scenarios=table)
    frame = pickle.loads(pickle.dumps(results)).to_frame()
    assert list(frame.scenario) == ["none"] * 3 + ["=high"] * 3
    assert list(frame.tax) == [0] * 3 + [2] * 3 and list(frame.start) == [1, 2, 3] * 2
    alone = eq.solve(MARKET, params={"tax": 2})
    assert frame.welfare[4] == pytest.approx(alone.outputs["welfare"])
    assert frame["price[ash]"][4] == pytest.approx(alone.to_frame("price").level["ash"])
    assert alone.to_frame("flow").level["north", "ash"] == alone["flow[north,ash]"]
    assert "<td>=high</td>" in results._repr_html_() and "welfare" in alone._repr_html_()


def test_a_column_sets_one_entry():
    def model(demand={("DE", "win"): 1.0, ("FR", "win"): 2.0}):  # noqa: B006
        return eq.Problem(lambda x: x - np.array(list(demand.values())), [1.0, 1.0])

    results = eq.solve_many(model, scenarios=[{"demand[DE,win]": 5}, {"demand[FR,win]": 6}])
    np.testing.assert_allclose(results.x, [[5, 2], [1, 6]])


def test_a_scenario_that_fails_from_the_base_case_is_walked_to():
    def model(peak=0.0):  # F is flat, away from its root
        return eq.Problem(lambda x: (x - peak) * np.exp(-((x - peak) ** 2)), [0.1])

    results = eq.solve_many(model, "base", scenarios=[{"peak": 0.2}, {"peak": 4.0}])
    np.testing.assert_allclose(results.x[:, 0], [0.2, 4], atol=1e-5)
    np.testing.assert_allclose(results.x0, 0, atol=1e-5)
    assert ["steps from the base" in message for message in results.message] == [False, True]


def test_a_solver_takes_arrays_and_starts_by_name():
    M, symbols = np.eye(4) + 0.2, []

    def model(q=None):
        symbols.append(type(q) is not np.ndarray)
        return eq.Problem(lambda x: M @ x + q, np.ones(len(q)), 0, names=["a", "b", "c", "d"])

    solver, result = eq.Solver(model, local=True), {"c": 3.0}
    for q in np.random.default_rng(0).normal(size=(20, 4)):
        result = solver.solve(x0=result, params={"q": q})
        assert result.solved and natural_residual(model(q), result.x) <= 1e-6
    assert sum(symbols) == 1


def test_a_solver_sees_data_that_changes_between_calls():
    q = np.array([-1.0])
    solver = eq.Solver(eq.Problem(lambda x: x + q, [0.0]))
    for q[0] in (-1, -2, -3):
        assert solver.solve().x == pytest.approx(-q)


def test_a_problem_with_no_variables_is_solved_at_once():
    def contacts(gaps=()):
        return eq.Problem(lambda x: x - gaps, np.zeros(len(gaps)), 0)

    solver, result = eq.Solver(contacts), None
    for gaps in (np.zeros(0), np.ones(2), np.zeros(0), np.ones(3)):
        result = solver.solve(result, {"gaps": gaps})
        assert result.solved and np.allclose(result.x, gaps)


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.sampled_from([0.01, 1.0]))
def test_warm_steps_are_solves_like_any_other(seed, drift):
    rng = np.random.default_rng(seed)
    M = np.eye(5) + 0.3 * rng.uniform(-1, 1, (5, 5))

    def model(q=None, cap=1.0):
        bounds = [0, 0, -np.inf, -np.inf, 0.5], [cap, np.inf, cap, np.inf, 0.5]
        return eq.Problem(lambda x: M @ x + q, np.ones(5), *bounds, outputs=lambda x: {"c": q @ x})

    solver, result = eq.Solver(model), None
    for step, q in enumerate(rng.normal(size=5) + drift * rng.normal(size=(6, 5)).cumsum(axis=0)):
        M[0, 0] += step == 4  # which the trace does not know
        params = {"q": q, "cap": 1 + q[0] ** 2}
        result, alone = solver.solve(result, params), eq.solve(model, params=params)
        assert result.solved and result.history.dtype.names == alone.history.dtype.names
        assert len(result.history) == result.k_total + 1 and result.message == alone.message
        np.testing.assert_allclose(result.x, alone.x, atol=1e-5)
        assert result.outputs["c"] == pytest.approx(alone.outputs["c"], abs=1e-4)


def test_a_solver_traces_a_nonlinear_model_again_once_its_other_data_has_changed():
    scale = [1.0]

    def model(q=1.0):
        return eq.Problem(lambda x: scale[0] * x**3 - q, [1.0], 0)

    solver, result = eq.Solver(model), None
    for scale[0], q in [(1, 1.0), (1, 8.0), (8, 8.0), (8, 64.0)]:
        result = solver.solve(result, {"q": q})
        assert result.solved and result.derivatives.startswith("exact")
        assert result.x == pytest.approx(np.cbrt(q / scale[0]))


def test_the_failed_runs_of_a_scenario_share_one_search_for_a_proof(monkeypatch):
    def model(need=1.0):
        return eq.Problem(lambda x: [x[1] - need, 0 * x[1]], [1.0, 1.0], 0, [np.inf, 2])

    searches = []
    monkeypatch.setattr(ledger, "conflict", lambda *given: searches.append(1) or conflict(*given))
    options = {"method": "semismooth", "max_iterations": 1}
    results = eq.solve_many(model, np.eye(3, 2), scenarios={"need": [3.0, 4.0]}, **options)
    assert (results.status == "infeasible").all() and len(searches) == 2


def test_warm_steps_that_overshoot_leave_a_nonlinear_problem_to_the_method():
    def model(root=0.0):
        return eq.Problem(lambda x: np.sin(x - root), [1.0])

    solver = eq.Solver(model)
    solver.solve(None, {"root": 1.0})
    near = solver.solve([1.0], {"root": 1.1})
    assert near.x == pytest.approx(1.1) and near.f_evals == near.k_total + 1
    far, alone = solver.solve([2.35], {"root": 1.0}), eq.solve(model(1.0), [2.35])
    assert far.x == pytest.approx(alone.x) and far.k_total == alone.k_total
