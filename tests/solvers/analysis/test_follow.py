"""Branches, against closed forms and published values."""

import json
from functools import partial

import numpy as np
import pytest
from helpers import ROOT, natural_residual

import equisweep as eq
from runner.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# For tests of the curves alone: the default method would spend most of the time on failed starts.
follow_quickly = partial(eq.follow, method="semismooth")


def scalar(F, lower=-np.inf, upper=np.inf, **keywords):
    return lambda p=0.0: eq.Problem(lambda x: F(x, p), [0.3], lower, upper, **keywords)


def assert_events(model, branches, expected, tolerance=1e-6):
    assert [event.kind for event in branches.events] == [kind for kind, _ in expected]
    found = [event.value for event in branches.events]
    np.testing.assert_allclose(found, [value for _, value in expected], atol=tolerance)
    for branch in branches:
        for value, x in list(zip(branch.values, branch.x, strict=True))[::7]:
            assert natural_residual(eq.load(model, **{branches.parameter: value}), x) <= 1e-6


@pytest.mark.parametrize("trace", [True, False])
def test_smooth_folds(trace):
    model, fold = scalar(lambda x, p: x**3 - x - p, trace=trace), 2 / 27**0.5
    branches = follow_quickly(model, "p", (-1, 1), samples=3)
    assert_events(model, branches, [("fold", -fold), ("fold", fold)])
    at = branches.at(0)
    np.testing.assert_allclose(at.x[:, 0], [-1, 0, 1], atol=1e-8)
    assert list(at.stable) == [True, False, True] and len(branches) == 1
    assert [len(branches.at(p)) for p in (-1, fold - 1e-7, 0.5, 1)] == [1, 3, 1, 1]
    assert branches.derivatives.startswith("exact" if trace else "differences")


def test_a_bound_a_fold_and_a_fold_on_a_bound():
    model = scalar(lambda x, p: p - x * (1.5 - x), 0, 1)
    branches = eq.follow(model, "p", (-0.5, 1), samples=3)
    assert_events(model, branches, [("fold", 0), ("bound", 0.5), ("fold", 0.5625)])
    assert list(branches.at(0.25).stable) == [True, False, True]


def test_a_detached_loop():
    model = scalar(lambda x, p: (x**2 + p**2 - 0.09) * (x - 2))
    branches = follow_quickly(model, "p", (-1, 1))
    assert_events(model, branches, [("fold", -0.3), ("fold", 0.3)])
    assert len(branches) == 2 and len(branches.at(0.1)) == 3


@pytest.mark.parametrize("power", [1, 2])
def test_a_crossing_branch_is_found_from_the_crossing(power):
    model = scalar(lambda x, p: x * (x**power + (p - 0.2) * (p - 0.6) ** (power - 1)))
    branches = follow_quickly(model, "p", (0, 1), samples=2)
    assert_events(model, branches, [("crossing", 0.2), ("crossing", 0.6)][:power], 1e-5)
    assert len(branches.at(0.4)) == 1 + power


@pytest.mark.parametrize("copies", [1, 3, 8])
def test_bounds_that_move_and_are_reached_together(copies):
    def model(cap=1.0):
        return eq.Problem(lambda x: x - 2, np.ones(copies), 0, cap)

    branches = eq.follow(model, "cap", (1, 4), samples=2)
    assert_events(model, branches, [("bound", 2)])
    np.testing.assert_allclose(
        [branches.at(cap).x[0] for cap in (1.5, 3)], [[1.5] * copies, [2] * copies]
    )


def test_bratus_problem():
    def bratu(heat=1.0, n=200):
        def F(u):
            padded = np.concatenate([[0], u, [0]])
            return (2 * u - padded[2:] - padded[:-2]) * (n + 1) ** 2 - heat * np.exp(u)

        return eq.Problem(F, np.zeros(n))

    branches = follow_quickly(bratu, "heat", (0.5, 4), samples=2)
    assert_events(bratu, branches, [("fold", 3.5138)], 1e-4)
    assert list(branches.at(1).stable) == [True, False]


def test_core_and_periphery():
    model = ROOT / "examples/core_periphery.py"
    branches = eq.follow(model, "T", (1.2, 2.4), dynamic=["share"], samples=3)
    assert_events(model, branches, [("crossing", 7**0.25), *[("fold", 1.807)] * 2], 5e-4)
    assert list(branches.at(1.7).stable) == [True, False, True, False, True]
    assert list(branches.at(1.3).stable) == [True, False, True]
    assert list(branches.at(2.2).stable) == [True]


@pytest.mark.parametrize(
    ("F", "events", "count"),
    [
        (lambda x, p: x - 2 * abs(p), [], 1),
        (lambda x, p: x - (p if p > 0.1 else 3 * p - 0.2), [], 1),
        (lambda x, p: abs(x - 1) - p, [("fold", 0)], 2),
    ],
)
def test_kinks_of_the_model_itself_are_passed(F, events, count):
    branches = follow_quickly(model := scalar(F), "p", (-1, 1), samples=2)
    assert_events(model, branches, events)
    assert len(branches) == 1 and len(branches.at(0.5)) == count


# F(x, p), the lower bound, the events, and the number of solutions at p = 0.25.
NORMAL_FORMS = {
    "fold": (lambda x, p: (x - 1) ** 2 - p + 0.1, -np.inf, [("fold", 0.1)], 2),
    "s_curve": (
        lambda x, p: x**3 - 0.75 * x - p + 0.3,
        -np.inf,
        [("fold", 0.05), ("fold", 0.55)],
        3,
    ),
    "pitchfork": (lambda x, p: x * (x**2 - p + 0.2), -np.inf, [("crossing", 0.2)], 3),
    "transcritical": (lambda x, p: (x - 1) * (x - p - 0.5), -np.inf, [("crossing", 0.5)], 2),
    "two_pitchforks": (
        lambda x, p: x * (x**2 + (p - 0.2) * (p - 0.6)),
        -np.inf,
        [("crossing", 0.2), ("crossing", 0.6)],
        3,
    ),
    "isola": (
        lambda x, p: (x - 1) ** 2 + (p - 0.3) ** 2 - 0.04,
        -np.inf,
        [("fold", 0.1), ("fold", 0.5)],
        2,
    ),
    "bound": (lambda x, p: x + p - 0.4, 0, [("bound", 0.4)], 1),
}


def check_normal_form(name, seed):
    """Draw the units of x, F and p, the width of the range, and the samples."""
    F, lower, events, count = NORMAL_FORMS[name]
    rng = np.random.default_rng([seed, *name.encode()])
    of_x, of_f, of_p = 10 ** rng.uniform(-5, 5, 3)
    ends = np.array([-1, 1]) * 10 ** rng.uniform(0, 4, 2)
    if name == "isola":  # it is met only if a sample lies on it, as the middle one of three does
        ends = 0.3 + np.array([-0.4997, 0.5003]) * np.ptp(ends)

    def model(p=0.0):
        return eq.Problem(lambda x: of_f * F(x / of_x, p / of_p), [0.3 * of_x], lower)

    samples = 3 if name == "isola" else int(rng.integers(2, 5))
    branches = eq.follow(model, "p", ends * of_p, samples=samples)
    found = [(event.kind, event.value / of_p) for event in branches.events]
    assert found == [(kind, pytest.approx(value, abs=1e-4)) for kind, value in events]
    assert len(branches.at(0.25 * of_p)) == count


@pytest.mark.parametrize("name", NORMAL_FORMS)
def test_normal_forms_in_any_units_and_over_any_range(name):
    check_normal_form(name, seed=0)


def test_states_that_exist_only_beside_an_end_of_a_wide_range():
    model = scalar(lambda x, p: x - p - 4 * x**2 / (1 + x**2), 0)
    at = eq.follow(model, "p", (0, 100), samples=2).at(0.03)
    np.testing.assert_allclose(at.x[:, 0], np.sort(np.roots([1, -4.03, 1, -0.03])), rtol=1e-6)


def test_a_fold_far_smaller_than_its_branch():
    model = scalar(lambda x, p: 1e3 * x - 0.02 - p * x**2 / (1e-6 + x**2), 0)
    branches = follow_quickly(model, "p", (0.1, 20), samples=3)
    assert_events(model, branches, [("fold", 1.959583), ("fold", 12.520032)], 1e-5)


def test_a_tail_that_fades_towards_a_bound_never_reaches_it():
    model = scalar(lambda x, p: x - 1 / (1 + np.exp(p * (2 - 3 * x))), 0, 1)
    branches = follow_quickly(model, "p", (0, 40), samples=2)
    assert [event.kind for event in branches.events] == ["fold"]
    assert branches.at(9.8).x[0, 0] == pytest.approx(np.exp(-19.6), rel=1e-3)


def test_a_wrong_jacobian_decides_neither_events_nor_stability():
    model = scalar(
        lambda x, p: x**3 - x - p, jacobian=lambda x: np.diag(3 * x**2 - 0.9), trace=False
    )
    branches = follow_quickly(model, "p", (-1, 1), samples=2)
    assert_events(model, branches, [("fold", -2 / 27**0.5), ("fold", 2 / 27**0.5)])
    assert branches.derivatives.startswith("differences in the variables")


def test_a_solution_on_no_branch_is_named():
    model = scalar(lambda x, p: p * (x - 2))  # at p = 0 every x is a solution
    with pytest.warns(UserWarning, match=r"through 1 of the solutions found.* at p = 0"):
        eq.follow(model, "p", (0, 1), samples=2)


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    market = str(ROOT / "examples/market.py")
    assert main(["follow", market, "tax", "-0.5", "1", "--samples", "2", "--points", "a.csv"]) == 0
    assert capsys.readouterr().out.count("\nbound ") == 2
    assert {path.name for path in tmp_path.iterdir()} == {"market-tax.png", "a.csv"}
    assert main(["sensitivity", market, "tax", "params.tax=1", "--format", "json"]) == 0
    slopes = {row["name"]: row["d/d tax"] for row in json.loads(capsys.readouterr().out)}
    assert slopes["price[ash]"] == pytest.approx(1)
    assert main(["calibrate", market, "--free", "tax=1", "--target", "price[ash]=3"]) == 0
    assert " 1.5" in capsys.readouterr().out
    for words in (["follow", market, "tax", "0"], ["sensitivity", market, "txa"]):
        assert main(words) == 2


def test_a_solution_far_from_the_curve_is_not_reported_as_a_point_of_it():
    def ces(s=2.0):  # at s = 1 this gives 1, where its limit is 2
        power = 1 - np.float64(s)
        return eq.Problem(lambda x: x - (0.5 + 0.5 * 4**power) ** (1 / power), [1.0])

    branches = eq.follow(ces, "s", (0.5, 1.7), samples=2)
    with pytest.warns(UserWarning, match="left out"):
        assert not len(branches.at(1.0))
