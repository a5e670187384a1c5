"""Derivatives of a solution, and parameters that meet targets."""

import numpy as np
import pytest
from helpers import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st

import equisweep as eq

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
