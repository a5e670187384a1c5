"""Wherever a model puts its parameters, a trace follows them or is refused, and leaves no mark."""

from dataclasses import dataclass, field

import numpy as np
import pytest

import equisweep as eq

TAX = 1.0
SETTINGS = {"tax": 1.0}


class Market:
    def excess(self, q):
        return q + TAX - 10

    def __call__(self, q):
        return self.excess(q)


def excess(q):
    return q + TAX - 10


def in_a_global(tax=1.0):
    global TAX
    TAX = tax
    return eq.Problem(excess, [1.0], outputs=lambda q: {"revenue": TAX * q[0]})


def in_a_global_that_a_method_reads(tax=1.0):
    global TAX
    TAX = tax
    return eq.Problem(Market(), [1.0], outputs=lambda q: {"revenue": TAX * q[0]})


def in_a_dictionary(tax=1.0):
    SETTINGS["tax"] = tax
    return eq.Problem(
        lambda q: q + SETTINGS["tax"] - 10,
        [1.0],
        outputs=lambda q: {"revenue": SETTINGS["tax"] * q[0]},
    )


def added_in_a_loop(tax=1.0):
    costs = {"coal": np.array([-10.0])}
    for cost in costs.values():
        cost += tax
    return eq.Problem(lambda q: q + costs["coal"], [1.0], outputs=lambda q: {"revenue": tax * q[0]})


def stored_by_an_output(tax=1.0):
    def outputs(q):
        rates = np.array([0.0, 0.5])
        rates[0] = tax
        return {"revenue": rates[0] * q[0]}

    return eq.Problem(lambda q: q + tax - 10, [1.0], outputs=outputs)


MODELS = [
    in_a_global,
    in_a_global_that_a_method_reads,
    in_a_dictionary,
    added_in_a_loop,
    stored_by_an_output,
]


@pytest.mark.parametrize("model", MODELS)
def test_a_parameter_is_followed_wherever_it_is_kept(model):
    """In each model q = 10 - tax, and the revenue is tax (10 - tax)."""
    slopes = eq.sensitivity(model, "tax")
    assert np.ravel(slopes.x) == pytest.approx([-1], abs=1e-5)
    assert slopes["revenue", "tax"] == pytest.approx(8, abs=1e-4)
    assert type(TAX) is type(SETTINGS["tax"]) is float

    results = eq.solve_many(model, scenarios=[{"tax": tax} for tax in (2.0, 3.0, 4.0)])
    np.testing.assert_allclose(results.x[:, 0], [8, 7, 6], atol=1e-5)
    np.testing.assert_allclose(results.outputs["revenue"], [16, 21, 24], atol=1e-4)


def test_the_slope_in_an_exponent_exists_beside_a_share_of_zero():
    shares = np.array([0.0, 0.25])

    def model(r=0.5):
        return eq.Problem(lambda x: x - (shares**r).sum(), [1.0])

    assert np.ravel(eq.sensitivity(model, "r").x) == pytest.approx([0.5 * np.log(0.25)])


@dataclass
class Plant:
    costs: list = field(default_factory=lambda: [1.0])


@pytest.mark.parametrize("given", [False, True])
def test_a_model_may_change_its_arguments_and_defaults(given):
    defaults = {"cost": np.array([2.0]), "fees": {"grid": [3.0]}, "plant": Plant()}

    def model(markup=1.0, cost=defaults["cost"], fees=defaults["fees"], plant=defaults["plant"]):
        cost *= markup
        fees["grid"][0] *= markup
        plant.costs[0] *= markup
        return eq.Problem(lambda q: q - cost - fees["grid"][0] - plant.costs[0], [1.0])

    rows = [{"markup": markup} | (defaults if given else {}) for markup in (2.0, 3.0)]
    np.testing.assert_allclose(eq.solve_many(model, scenarios=rows).x[:, 0], [12, 18])
    assert defaults == {"cost": 2, "fees": {"grid": [3]}, "plant": Plant()}
