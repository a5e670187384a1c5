"""Entries such as cost[gas], labelled values, and sampling from distributions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import equisweep as eq
from problems.distributions import distribution
from problems.loading import load_model
from problems.sampling import sobol
from runner.config import parameters
from runner.config.compose import settings_from

COSTS = {"coal": 2.0, "gas": 3.0}
DEFAULTS = [
    (COSTS, "cost[coal]", "cost[gas]"),
    (pd.Series(COSTS), "cost[coal]", "cost[gas]"),
    (pd.DataFrame({2030: [2, 3]}, list(COSTS)), "cost[coal,2030]", "cost[gas, 2030]"),
    (np.array([2, 3]), "cost[0]", "cost[1]"),
    ([2.0, 3.0], "cost[0]", "cost[1]"),
    ((2.0, 3.0), "cost[0]", "cost[1]"),
]


def plants(default):
    """The solution is the costs, read by position."""

    def model(cost=default, scale=1.0):
        assert type(cost) is type(default)
        numbers = np.ravel(list(cost.values()) if isinstance(cost, dict) else cost)
        return eq.Problem(lambda q: q - scale * numbers, [1.0, 1.0], names=list(COSTS))

    return model


@pytest.mark.parametrize(("default", "coal", "gas"), DEFAULTS)
def test_an_entry_keeps_the_others(default, coal, gas):
    model, fixed = plants(default), {coal: 0.5}
    found = [
        eq.solve(model, params=fixed | {gas: 4.5}).x,
        eq.Solver(model, params=fixed).solve(params={gas: 4.5}).x,
        eq.walk(model, gas, [4, 4.5], params=fixed)[1].x,
        eq.solve_many(model, params=fixed, scenarios=[{gas: 4.5}]).x[0],
        eq.solve_many(model, params=fixed | {gas: [4, 4.5]}, scenarios="grid").x[1],
        eq.solve(model, params=eq.calibrate(model, {gas: 1}, {"gas": 4.5}, params=fixed).params).x,
    ]
    assert np.allclose(found, [0.5, 4.5], atol=1e-4)
    assert np.allclose(eq.solve(model).x, [2, 3])


@pytest.mark.parametrize("default", [COSTS, pd.Series(COSTS)])
@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_a_labelled_value_takes_the_order_and_type_of_its_default(default, kind):
    model, params = plants(default), {"cost": kind({"gas": 5.0, "coal": 1.0})}
    assert np.allclose(eq.solve(model, params=params).x, [1, 5])
    assert np.allclose(eq.Solver(model).solve(params=params).x, [1, 5])
    assert np.allclose(eq.solve_many(model, scenarios=[params] * 9).x, [1, 5])


def test_other_labels_are_refused_unless_the_variables_follow_them():
    with pytest.raises(eq.InputError, match="no entry for 'gas'"):
        eq.solve(plants(pd.Series(COSTS)), params={"cost": pd.Series({"coal": 1.0})})
    with pytest.warns(UserWarning, match="no entry for 'gas'"):
        eq.load(plants(COSTS), cost={"coal": 1.0})

    def model(cost=pd.Series(COSTS)):  # noqa: B008
        return eq.Problem(lambda q: q - cost.values, np.ones(len(cost)), names=list(cost.index))

    assert eq.solve(model, params={"cost": pd.Series({"oil": 7.0})})["oil"] == pytest.approx(7)


def test_entries_of_a_pyomo_param():
    pyo = pytest.importorskip("pyomo.environ")

    def model():
        m = pyo.ConcreteModel()
        m.cost = pyo.Param(list(COSTS), initialize=COSTS, mutable=True)
        m.q = pyo.Var(list(COSTS), initialize=1)
        m.c = pyo.Constraint(list(COSTS), rule=lambda m, i: m.q[i] == m.cost[i])
        return m

    for source in (model, model()):
        assert np.allclose(eq.solve(source, params={"cost[gas]": 5}).x, [2, 5])
        assert np.allclose(eq.solve(source, params={"cost": 1, "cost[gas]": 5}).x, [1, 5])


def test_written_entries_and_distributions(tmp_path):
    file = tmp_path / "study.yaml"
    file.write_text("params:\n  cost[coal]: 7\n")
    given = {"experiment": str(file), "params.cost[gas]": "range(1,3)"}
    cases = parameters.grid(settings_from(given).params, load_model(plants(COSTS)))
    assert cases == [{"cost[coal]": 7, "cost[gas]": gas} for gas in (1, 2)]
    text = "lognorm(0.3, scale=2)"
    assert settings_from({"params.cost[gas]": text}).params == {"cost[gas]": text}


def test_a_sample_is_the_inverse_cdf_at_the_sobol_points():
    params = {"cost[coal]": stats.lognorm(0.3), "cost[gas]": "interval(1,2)", "scale": 2}
    unit = sobol(2, 0, 0, 16)
    expected = np.column_stack([np.exp(0.3 * stats.norm.ppf(unit[:, 0])), 1 + unit[:, 1]])
    assert np.allclose(eq.solve_many(plants(COSTS), params=params, scenarios=16).x, 2 * expected)


def test_the_ends_are_finite_and_discrete_values_are_integers():
    ends = np.array([0.0, 1.0])
    assert repr(distribution("n", "randint(2,9)").quantiles(ends)) == "[2, 8]"
    assert np.isfinite(distribution("s", 2 * stats.Normal() + 1).quantiles(ends)).all()


def test_spellings_of_one_distribution_are_stored_alike():
    spellings = ["lognorm(0.3)", "lognorm(s=.3, loc=0)", stats.lognorm(0.3, 0, 1)]
    assert {distribution("s", one).text for one in spellings} == {"lognorm(s=0.3)"}
    assert distribution("s", 2 * stats.Normal()).text != distribution("s", 3 * stats.Normal()).text


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"scale": "lognorm()"}, "s is missing"),
        ({"scale": "lognorm(-1)"}, "outside the range"),
        ({"scale": "norm(mean=1)"}, "'mean' is no argument"),
        ({"scale": "norm(pi)"}, "loc must be a number"),
        ({"scale": "lognrm(1)"}, "did you mean 'lognorm'"),
        ({"cost": "norm(0,1)"}, "several entries"),
        ({"cost[oil]": "norm(0,1)"}, "no entry"),
    ],
)
def test_a_bad_distribution_is_refused_by_name(params, message):
    with pytest.raises(eq.InputError, match=message):
        eq.solve_many(plants(COSTS), params=params, scenarios=4)


def received(default, value):
    """Return the value with which a model is last called."""
    seen = []

    def model(data=default):
        seen.append(data)
        return eq.Problem(lambda x: x - 1, [0.0])

    eq.load(model, data=value)
    return seen[-1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows", [[1, 2], [2, 0, 1], [2]])
def test_rows_without_labels_stay_as_they_were_filtered_or_sorted(rows):
    table = pd.DataFrame({"cost": [2.0, 3.0, 4.0], "size": [7, 8, 9]})
    assert received(table, table.iloc[rows, ::-1]).equals(table.iloc[rows])
    assert received(table["cost"], table["cost"].iloc[rows]).equals(table["cost"].iloc[rows])


@pytest.mark.parametrize("value", [COSTS | {"oil": 7.0}, {"oil": 7.0, "peat": 1.0}])
def test_spare_or_wholly_new_labels_reach_the_model_with_a_warning(value):
    with pytest.warns(UserWarning, match="reaches the model as it is"):
        assert received(pd.Series(COSTS), pd.Series(value)).to_dict() == value


def test_a_value_that_is_not_varied_as_it_seems_to_be_gets_a_warning():
    with pytest.warns(UserWarning, match="whole list as scale"):
        eq.solve_many(plants(COSTS), params={"scale": [1, 2]}, scenarios=[{"cost[gas]": 1}])
    with pytest.warns(UserWarning, match="give solve_many a count"):
        received(1.0, stats.norm())


def test_numbers_from_zero_are_labels_if_their_axis_has_a_name():
    default = pd.Series([2.0, 3.0], pd.RangeIndex(2, name="period"))
    assert received(default, pd.Series({1: 5.0, 0: 4.0})).tolist() == [4, 5]


def test_params_in_an_indexed_pyomo_block_are_set_and_sampled():
    pyo = pytest.importorskip("pyomo.environ")

    def model():
        m = pyo.ConcreteModel()
        m.plant = pyo.Block([1])
        plant = m.plant[1]
        plant.fee = pyo.Param(initialize=0.0, mutable=True)
        plant.cost = pyo.Param(list(COSTS), initialize=COSTS, mutable=True)
        m.q = pyo.Var(list(COSTS), initialize=1)
        m.c = pyo.Constraint(list(COSTS), rule=lambda m, i: m.q[i] == plant.cost[i] + plant.fee)
        return m

    fee, gas = "plant[1].fee", "plant[1].cost[gas]"
    for source in (model, model()):
        assert np.allclose(eq.solve(source, params={fee: 1, gas: 5}).x, [3, 6])
        assert np.allclose(eq.solve_many(source, params={fee: 1}, scenarios=[{gas: 5}]).x, [3, 6])
        drawn = {fee: "randint(1,2)", gas: "randint(5,6)"}
        assert np.allclose(eq.solve_many(source, params=drawn, scenarios=2).x, [3, 6])
