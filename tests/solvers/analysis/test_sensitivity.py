"""Derivatives of a solution, and parameters that meet targets."""

import copy

import numpy as np
import pytest
from helpers import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st

import equisweep as eq
from problems.parameter_trace import ParameterTrace

MARKET = ROOT / "examples/market.py"


@settings(max_examples=20)
@given(st.integers(0, 2**32), st.integers(1, 7), st.booleans())
def test_against_differences_of_solves(seed, n, trace):
    rng = np.random.default_rng(seed)
    A, (q, r) = rng.normal(size=(n, n)), 2 * rng.normal(size=(2, n))

    def model(tax=0.3, cap=0.8, floor=-0.2):
        return eq.Problem(
            lambda x: (A @ A.T + A - A.T + np.eye(n)) @ x + q + np.sin(tax) * r + tax * x**3,
            np.zeros(n),
            floor * np.arange(n),
            cap**2,
            outputs=lambda x: {"gain": tax * (x**2).sum(), "twice": 2 * x},
            trace=trace,
        )

    s = eq.sensitivity(model, ["tax", "cap", "floor"])
    assert s.differentiable and s.derivatives.startswith("exact" if trace else "differences")
    for name, value in {"tax": 0.3, "cap": 0.8, "floor": -0.2}.items():
        a, b = (eq.solve(model, params={name: value + h}, tol=1e-12) for h in (-1e-5, 1e-5))
        np.testing.assert_allclose(s["x", name], (b.x - a.x) / 2e-5, atol=1e-5)
        for key in a.outputs:
            np.testing.assert_allclose(
                s[key, name], (b.outputs[key] - a.outputs[key]) / 2e-5, atol=1e-5
            )


@pytest.mark.parametrize(
    ("F", "lower", "words"),
    [
        (lambda x, p: x - p, 0, "kink in p, since F is 0 at the bound of x[0]"),
        (lambda x, p: x - 1 - abs(p), None, "itself has a kink"),
        (lambda x, p: x - 1 - (p if p > 0 else 0), None, "itself has a kink"),
        (lambda x, p: x**3 - p, None, "singular"),
        (lambda x, p: x**2 - 2 * x + 1 - p, None, "singular"),
        (lambda x, p: x**2 + 1 + p, None, "not solved"),
    ],
)
def test_where_there_is_no_derivative(F, lower, words):
    s = eq.sensitivity(
        lambda p=0: eq.Problem(lambda x: F(x, p), [2.0], lower), "p", max_iterations=200
    )
    assert not s.differentiable and words in s.message and np.isnan(s["x[0]", "p"])


def test_what_a_continuum_leaves_open_and_what_it_does_not():
    def model(demand=4.0):
        return eq.Problem(lambda x: [1 - x[2], 1 - x[2], x[0] + x[1] - demand * x[2]], [1, 1, 1], 0)

    s = eq.sensitivity(model, "demand")
    assert not s.differentiable
    np.testing.assert_allclose(s["x", "demand"], [np.nan, np.nan, 0], atol=1e-8)


def test_blocks_and_indexed_parameters():
    s = eq.sensitivity(MARKET, ["tax", "elasticity"], params={"tax": 1.0})
    assert s["flow", "tax"].shape == (2, 3) and s["price", "tax"][0] == s["price[ash]", "tax"]
    assert s.to_frame().tax["welfare"] == s["welfare", "tax"] < 0

    def model(cost=(1.0, 2.0)):
        return eq.Problem(lambda x: x - np.array([cost[0] * cost[1], cost[1]]), [1, 1])

    np.testing.assert_allclose(eq.sensitivity(model, "cost")["x", "cost"], [[2, 1], [0, 1]])
    np.testing.assert_allclose(eq.sensitivity(model, "cost[1]")["x", "cost[1]"], [1, 1])
    with pytest.raises(eq.InputError, match="did you mean 'tax'"):
        eq.sensitivity(MARKET, "tx")


def firm(tax=0.0, cap=9.0, trace=True):
    def outputs(q):
        return {"emissions": 3 * q.sum()}

    return eq.Problem(lambda q: 2 * q + tax - [10, 6], [1, 1], 0, cap, outputs=outputs, trace=trace)


@pytest.mark.parametrize("trace", [True, False])
def test_calibration_meets_closed_forms(trace):
    fit = eq.calibrate(firm, {"tax": 0.5}, {"emissions": 3.0}, params={"trace": trace})
    assert fit.solved and fit.params == {"tax": pytest.approx(8)} and fit.result.x[1] == 0
    assert fit.derivatives.startswith("exact" if trace else "finite differences")
    fit = eq.calibrate(firm, {"tax": 0, "cap": 9}, {"x": [2.5, 2]}, params={"trace": trace})
    assert fit.solved and fit.params == pytest.approx({"tax": 2, "cap": 2.5})


def test_calibration_finds_the_tax_again():
    wanted = eq.solve(MARKET, params={"tax": 2.5}).outputs["revenue"]
    assert eq.calibrate(MARKET, {"tax": 1}, {"revenue": wanted}).params["tax"] == pytest.approx(2.5)


def test_targets_that_cannot_be_met():
    fit = eq.calibrate(firm, {"tax": 0.5}, {"emissions": 100.0}, max_iterations=300)
    assert not fit.solved and "emissions = 100" in fit.message
    with pytest.raises(eq.InputError, match="as many targets as free parameters, not 2"):
        eq.calibrate(firm, {"tax": 0.5}, {"x": [1, 1]})
    with pytest.raises(eq.InputError, match="did you mean 'emissions'"):
        eq.calibrate(firm, {"tax": 0.5}, {"emisions": 1})


def with_output(output):
    """Return a model whose solution is q = 10 - tax."""

    def model(tax=1.0):
        return eq.Problem(lambda q: q + tax - 10, [1.0], 0, outputs=lambda q: {"o": output(q, tax)})

    return model


def test_a_cost_that_is_raised_in_place():
    def model(tax=0.0):
        costs = [np.array([2.0, 3.0])]
        for cost in costs:
            cost += tax
        return eq.Problem(lambda q: costs[0] + q + q.sum() - 20, [1, 1], 0)

    np.testing.assert_allclose(eq.sensitivity(model, "tax")["x", "tax"], -1 / 3)


def test_a_term_that_is_written_to_a_buffer():
    buffer = np.zeros(1)

    def model(a=20.0):
        def F(x):
            np.maximum(x - 10, 0, out=buffer)
            return x - a + buffer

        return eq.Problem(F, [1.0])

    assert eq.sensitivity(model, "a")["x[0]", "a"] == pytest.approx(0.5)


def test_a_parameter_in_shared_data_is_seen_and_left_at_its_value():
    shared = {}

    def model(tax=1.0):
        shared["tax"] = tax
        return eq.Problem(lambda q: q + shared["tax"] - 10, [1.0], 0)

    assert eq.sensitivity(model, "tax")["x[0]", "tax"] == pytest.approx(-1)
    assert shared == {"tax": 1.0}


RATES = np.array([0.0, 0.2])


def stored_revenue(q, tax):
    rates = RATES.copy()
    rates[0] = tax
    return rates[0] * q[0]


@pytest.mark.parametrize(
    ("output", "slope"),
    [
        (stored_revenue, 8),
        (lambda q, tax: (((q > 1) + (q > 2)) * q).sum(), -1),
        (lambda q, tax: np.maximum(q[0] - 8.99, 0), -1),
        (lambda q, tax: np.maximum(q[0] - 9, 0) ** 2, 0),
        (lambda q, tax: np.maximum(q[0] - 9, 0), np.nan),
        (lambda q, tax: 1e4 + abs(q[0] - 9), np.nan),
        (lambda q, tax: np.floor(tax), np.nan),
        (lambda q, tax: np.cbrt(tax - 1), np.nan),
    ],
)
def test_an_output_has_a_derivative_except_at_its_kink(output, slope):
    s = eq.sensitivity(with_output(output), "tax")
    assert s["o", "tax"] == pytest.approx(slope, nan_ok=True, abs=1e-5)
    assert s["x[0]", "tax"] == pytest.approx(-1) and s.differentiable == np.isfinite(slope)


def test_a_zero_share_and_an_idle_good_spoil_nothing():
    def model(r=0.5, income=4.0):
        def F(x):
            return [x[0] - (np.array([0.5, 0, 0.5]) ** r).sum(), x[1] - income, x[2] + 1]

        return eq.Problem(F, [1, 1, 1], 0, outputs=lambda x: {"utility": np.sqrt(x[1:]).sum()})

    assert eq.sensitivity(model, "r")["x[0]", "r"] == pytest.approx(-np.sqrt(2) * np.log(2))
    s = eq.sensitivity(model, "income")
    assert s.differentiable and s["utility", "income"] == pytest.approx(0.25)


@pytest.mark.parametrize("rent", [9.0, 12.0])
def test_only_the_rent_of_a_plant_without_capacity_is_left_open(rent):
    def model(tax=1.0):
        def F(x):
            return [x[0] - 10 + tax + x[2], x[1] - 20 + tax + x[0], -x[0]]

        return eq.Problem(F, [0, 19, rent], 0)

    s = eq.sensitivity(model, "tax")
    np.testing.assert_allclose(s["x", "tax"], [0, -1, np.nan], atol=1e-8)
    assert not s.differentiable


def test_a_kink_at_a_bound_spares_what_does_not_depend_on_it():
    s = eq.sensitivity(lambda p=0.0: eq.Problem(lambda x: x - [p, 1 + 2 * p], [1, 1], 0), "p")
    np.testing.assert_allclose(s["x", "p"], [np.nan, 2])


def test_the_total_of_an_open_split_has_a_derivative():
    def model(demand=4.0):
        return eq.Problem(
            lambda x: [1 - x[2], 1 - x[2], x[0] + x[1] - demand * x[2]],
            [1, 1, 1],
            0,
            outputs=lambda x: {"total": x[0] + x[1], "first": x[0]},
        )

    s = eq.sensitivity(model, "demand")
    assert s["total", "demand"] == pytest.approx(1) and np.isnan(s["first", "demand"])


def falsified(value, at):
    """Return `value`. A trace sees the same number at `at`, but a slope that is 1% too steep."""
    return value if type(value) is float else value + 0.01 * (value - at)


@pytest.mark.parametrize("n", [2, 60])
@pytest.mark.parametrize("place", ["parameter", "bound", "output"])
def test_a_false_trace_gives_way_even_in_a_small_entry(place, n):
    def model(p=2.0):
        in_f, in_bound, in_output = (
            falsified(p, 2.0) if place == name else p for name in ("parameter", "bound", "output")
        )
        effects = np.append(1e-5 * in_f, 1e6 * p * np.ones(n - 1))
        return eq.Problem(
            lambda x: x - 1 - effects,
            np.ones(n),
            upper=[np.inf] * (n - 1) + [in_bound],
            outputs=lambda x: {"o": 1 + 1e-4 * in_output},
        )

    s = eq.sensitivity(model, "p")
    found = s["x[0]", "p"], s[f"x[{n - 1}]", "p"], s["o", "p"]
    np.testing.assert_allclose(found, [1e-5, 1, 1e-4], rtol=1e-4)
    assert "disagrees" in s.derivatives and s.differentiable


@pytest.mark.parametrize("source", ["trace", "jacobian"])
def test_a_false_slope_in_a_variable_gives_way(source, monkeypatch):
    A = np.array([[1e3, 1e-2], [0, 1.0]])
    false = A * [[1, 1.1], [1, 1]]
    monkeypatch.setattr(ParameterTrace, "jacobians", lambda self, p, X: false[None])
    given = {"jacobian": lambda x: false, "trace": False} if source == "jacobian" else {}

    def model(p=1.0):
        return eq.Problem(lambda x: A @ x - np.array([1.0, p]), [1, 1], **given)

    s = eq.sensitivity(model, "p")
    np.testing.assert_allclose(s["x", "p"], [-1e-5, 1], rtol=1e-4)
    assert "disagrees" in s.derivatives


def test_one_parameter_hides_neither_an_error_nor_a_kink_in_another():
    def model(a=1.0, b=2.0, effect=None):
        return eq.Problem(lambda x: x - 100 * a - effect(b), [1.0])

    s = eq.sensitivity(model, ["a", "b"], params={"effect": lambda b: 0.01 * falsified(b, 2.0)})
    np.testing.assert_allclose(s.x, [[100, 0.01]], rtol=1e-5)
    s = eq.sensitivity(model, ["a", "b"], params={"effect": lambda b: 0.01 * abs(b - 2)})
    np.testing.assert_allclose(s.x, [[100, np.nan]])


def test_calibration_does_not_trust_a_false_trace():
    def model(p=2.0):
        return eq.Problem(lambda x: x - falsified(p, 2.0), [1.0])

    fit = eq.calibrate(model, {"p": 2.0}, {"x[0]": 5.0})
    assert fit.solved and fit.params["p"] == pytest.approx(5) and "disagrees" in fit.derivatives


def test_a_small_target_is_judged_by_its_own_size():
    def model(k=1.0):
        return eq.Problem(lambda x: x - 1e-6 * (1 + np.exp(-k)), [1e-6])

    assert not eq.calibrate(model, {"k": 1.0}, {"x[0]": -5e-6}, max_iterations=50).solved
    fit = eq.calibrate(model, {"k": 1.0}, {"x[0]": 1.5e-6})
    assert fit.solved and fit.params["k"] == pytest.approx(np.log(2), rel=1e-4)


def test_parameters_that_the_targets_do_not_determine_are_named():
    def plant(cost=1.0):
        return eq.Problem(lambda q: cost + q - 100, [1.0], 0, 60)

    for guess in (5.0, 40.0):
        fit = eq.calibrate(plant, {"cost": guess}, {"x[0]": 60.0})
        assert fit.solved and fit.undetermined == ["cost"] and "determine cost" in fit.message
    assert eq.calibrate(plant, {"cost": 45.0}, {"x[0]": 50.0}).undetermined == []

    def summed(a=1.0, b=1.0, c=1.0):
        return eq.Problem(lambda x: x - np.array([a + b, 2 * (a + b), 1e-4 * c]), [1, 1, 1])

    fit = eq.calibrate(summed, {"a": 1, "b": 1, "c": 1}, {"x": [3, 6, 2e-4]})
    assert fit.solved and fit.undetermined == ["a", "b"]


def test_a_calibration_from_an_older_pickle_has_no_undetermined_parameters():
    fit = eq.calibrate(firm, {"tax": 0.5}, {"emissions": 3.0})
    del vars(fit)["undetermined"]
    assert copy.copy(fit).undetermined == []


def test_the_residual_of_a_row_in_large_units_does_not_put_a_tiny_variable_on_its_bound():
    def model(demand=2.0):
        def F(x):
            return np.array([30 - x[1], x[0] - 1e-8 * demand])

        return eq.Problem(F, [2e-8, 30 - 1e-7], lower=[0, -np.inf])

    s = eq.sensitivity(model, "demand")
    assert s.differentiable and s.x[:, 0] == pytest.approx([1e-8, 0], abs=1e-14)
