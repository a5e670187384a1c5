"""The usual mistakes, each in a small model, are found by name. Sound models get no finding."""

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import ROOT
from pyomo.mpec import Complementarity, complements

import equisweep as eq
from benchmarks import pyomo_models
from runner.cli import main

GOODS = ["food", "cloth", "labour"]


def economy(tax=0.0, rebate=1.0, labour=100.0, numeraire=True, start=1.0, floor=0.0):
    """Calibrated so that every price and activity is 1."""

    def F(activity, price, income):
        wage, spent = price[2], 50 * income / price[:2]
        revenue = rebate * tax * wage * 50 * activity[0]
        return {
            "activity": 50 * (wage * np.array([1 + tax, 1]) - price[:2]),
            "price": np.append(50 * activity - spent, labour - 50 * activity.sum()),
            "income": 100 * income - wage * labour - revenue,
        }

    bounds = {"lower": [floor, floor, 1], "upper": [np.inf, np.inf, 1]} if numeraire else {}
    blocks = {
        "activity": eq.Block(GOODS[:2], lower=0),
        "price": eq.Block(GOODS, start=start, **{"lower": floor} | bounds),
        "income": eq.Block(lower=0, start=start),
    }
    return eq.Problem.from_blocks(F, blocks)


def gas(sign=1, cap=np.inf, capacity=np.inf, units=1.0, need=0.0):
    def F(supply, price):
        demand = need + np.array([12, 30]) / price
        return {"supply": sign * (1 + supply - price), "price": units * (supply - demand)}

    supply = eq.Block(["east", "west"], lower=0, upper=[np.inf, capacity])
    price = eq.Block(["east", "west"], lower=0, upper=[np.inf, cap])
    return eq.Problem.from_blocks(F, {"supply": supply, "price": price})


def named(findings):
    return {finding.kind: finding.names for finding in findings}


def test_sound_models_get_no_finding():
    assert eq.check(economy) == []
    for model in (economy(tax=0.3), gas(capacity=2), ROOT / "examples/market.py", "nash"):
        assert named(eq.check(model)).keys() == {"off_at_start"}
        assert eq.solve(model).notes == []
    assert eq.solve(eq.Problem(lambda x: (x - 1) ** 2, [3.0, 2.0])).notes == []


def test_unbalanced_accounts_show_at_the_start_and_in_the_fixed_row():
    (finding,) = eq.check(economy, {"activity": [1.1, 1]}, params={"labour": 98})
    assert finding.kind == "off_at_start"
    assert finding.names == ["price[labour]", "price[food]", "income"]


def test_tax_revenue_that_is_paid_to_nobody():
    assert named(eq.solve(economy(tax=0.3, rebate=0)).notes) == {"fixed_row": ["price[labour]"]}


def test_no_numeraire():
    nominal = [*(f"price[{good}]" for good in GOODS), "income"]
    assert named(eq.solve(economy(0.3, numeraire=False)).notes) == {"not_isolated": nominal}
    tiny = eq.solve(economy(numeraire=False), {"price": 1e-9, "income": 1e-9})
    assert named(tiny.notes)["collapsed"] == nominal


def test_a_flipped_sign():
    assert named(eq.check(gas(sign=-1)))["falling"] == ["supply[east]", "supply[west]"]


def test_a_stray_bound_in_a_solved_run_and_in_failed_ones():
    assert named(eq.solve(gas(cap=2)).notes) == {"price_at_bound": ["price[west]"]}
    failed = eq.solve(gas(capacity=2, need=3), max_iterations=200)
    assert not failed.solved and "supply[west] <= 2" in str(*failed.notes)
    linear = eq.Problem(lambda x: [1 - x[1], x[0] - 5], [1, 1], 0, [4, np.inf], names=["q", "p"])
    assert named(eq.solve(linear).notes) == {"holding_bound": ["q"]}


def test_rows_and_variables_that_do_nothing_or_are_out_of_scale():
    found = named(eq.check(eq.Problem(lambda x: [x[0] - 1, 3, np.log(x[1] - 1)], [1, 1, 1])))
    assert (found["not_finite"], found["empty_row"], found["unused"]) == (
        ["x[2]"],
        ["x[1]"],
        ["x[2]"],
    )
    assert named(eq.check(gas(units=1e12)))["scales"][0].startswith("price")
    assert "not_square" in named(eq.check(eq.Problem(lambda x: x[:1], [1, 1])))


def unsquare(skipped=None, demand=True):
    m, places = pyo.ConcreteModel(), ["a", "b", "c", "d"]
    m.q, m.p = pyo.Var(places, initialize=1), pyo.Var(places, initialize=1)
    m.d = pyo.Var([1, 2, 3], initialize=1)
    m.profit = Complementarity(places, rule=lambda m, i: complements(m.q[i] >= m.p[i], m.q[i] >= 0))
    m.market = pyo.Constraint(
        [i for i in places if i != skipped], rule=lambda m, i: m.q[i] == sum(m.d.values()) - m.p[i]
    )
    if demand:
        m.demand = pyo.Constraint([1, 2, 3], rule=lambda m, i: m.d[i] * m.p["a"] == 1)
    return m


@pytest.mark.parametrize("as_file", [False, True])
@pytest.mark.parametrize(
    ("fault", "names", "words"),
    [({"skipped": "d"}, ["market[d]"], "10 conditions"), ({"demand": False}, ["d"], "block of 3")],
)
def test_why_a_model_is_not_square(tmp_path, as_file, fault, names, words, capsys):
    model = unsquare(**fault)
    (finding,) = eq.check(pyomo_models.write(model, tmp_path / "m.nl") if as_file else model)
    assert (finding.kind, finding.names) == ("not_square", names)
    assert "11 variables" in finding.message and words in finding.message
    if as_file:
        assert main(["check", str(tmp_path / "m.nl")]) == 1 and words in capsys.readouterr().out


def test_the_commands(capsys):
    assert [main(["check", "nash", *flag]) for flag in ([], ["--calibrated"])] == [0, 1]
    assert main(["solve", "hansmcp"]) == 0 and main(["check", "nahs"]) == 2
    assert "off_at_start: the start violates" in capsys.readouterr().out


@pytest.mark.parametrize(("elasticity", "noted"), [(1.0, True), (0.999, False)])
def test_a_ces_index_at_an_elasticity_of_one_is_noted_with_its_line(elasticity, noted):
    def F(price):
        power = 1 - np.float64(elasticity)
        return price - (np.array([0.25, 0.75]) @ np.array([1.0, 3.0]) ** power) ** (1 / power)

    result = eq.solve(eq.Problem(F, [2.0], lower=0))
    notes = [note for note in result.notes if note.kind == "division_by_zero"]
    assert result.solved and len(notes) == noted
    assert all("test_checks.py" in str(note) and "(1 / power)" in str(note) for note in notes)


@pytest.mark.parametrize(("mode", "kinds"), [(None, ["division_by_zero"]), ("ignore", [])])
def test_an_invalid_value_that_is_discarded_is_noted_unless_the_model_expects_it(mode, kinds):
    def F(x):
        with np.errstate(invalid=mode):
            return x - 1 + np.where(x > 5, np.sqrt(x - 5), 0)

    assert [note.kind for note in eq.solve(eq.Problem(F, [2.0])).notes] == kinds


@pytest.mark.parametrize("place", ["build", "output", "player"])
def test_a_ces_index_at_an_elasticity_of_one_is_noted_outside_f_too(place):
    def model(s=2.0):
        def index():
            return (np.mean(np.array([1.0, 3.0]) ** (1 - s))) ** (1 / np.float64(1 - s))

        if place == "player":
            player = eq.Player("x", minimize=lambda x: (x - index()) ** 2)
            return eq.Problem.from_players([player], {"x": eq.Block()})
        if place == "output":
            return eq.Problem(lambda x: x - 1, [2.0], outputs=lambda x: {"index": index()})
        level = index()
        return eq.Problem(lambda x: x - level, [2.0])

    with np.errstate(all="ignore"):
        usual, singular = eq.solve_many(model, scenarios=[{"s": 0.5}, {"s": 1.0}])
    (note,) = singular.notes
    assert note.kind == "division_by_zero" and "np.float64(1 - s)" in str(note)
    assert not usual.notes
