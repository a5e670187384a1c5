"""A Pyomo model as a model of ours."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

import equisweep as eq
from problems.evaluation.evaluator import evaluator
from problems.importers import pyomo as translator

COST = {"mill": 2.0, "farm": 1.0, "import": 9.0}


def market():
    m = pyo.ConcreteModel()
    m.tax, m.cap = pyo.Param(initialize=0, mutable=True), pyo.Param(initialize=50, mutable=True)
    m.cost = pyo.Param(list(COST), initialize=COST, mutable=True)
    m.price = pyo.Var(initialize=1)
    m.output = pyo.Var(list(COST), initialize=1, bounds=(0, m.cap))
    m.profit = Complementarity(
        list(COST),
        rule=lambda m, i: complements(
            m.cost[i] + m.tax + m.output[i] - m.price >= 0, m.output[i] >= 0
        ),
    )
    m.clearing = pyo.Constraint(expr=sum(m.output.values()) == 20 / m.price)
    m.revenue = pyo.Expression(expr=m.tax * sum(m.output.values()))
    m.sales = pyo.Expression(list(COST), rule=lambda m, i: m.price * m.output[i])
    return m


def test_params_are_parameters_and_expressions_are_outputs(monkeypatch):
    calls, translate = [], translator.translation
    monkeypatch.setattr(translator, "translation", lambda *a: calls.append(1) or translate(*a))
    m = market()
    table = [{"tax": 0}, {"tax": 1.5}, {"cost[import]": 0.5}, {"cap": 1}]
    results = eq.solve_many(m, scenarios=table)
    assert results.solved.all() and len(calls) == 1 and "parameters" in results.derivatives
    for row, result in zip(table, results, strict=True):
        cost = np.array([2, 1, row.get("cost[import]", 9)]) + row.get("tax", 0)
        output = np.clip(result["price"] - cost, 0, row.get("cap", 50))
        np.testing.assert_allclose(result["output"], output, atol=1e-5)
        assert output.sum() * result["price"] == pytest.approx(20, abs=1e-4)
        assert result.outputs["revenue"] == pytest.approx(row.get("tax", 0) * output.sum(), 1e-5)
        assert result.outputs["sales[farm]"] == pytest.approx(result["price"] * output[1], 1e-5)
    assert list(results[0].to_frame("output").index) == list(COST)
    assert (m.price.value, m.tax.value, m.profit.active) == (1, 0, True)


@pytest.mark.parametrize("line", ["problem = market()", "problem = market"])
def test_a_model_file_may_hold_one(tmp_path, line):
    source = open(__file__).read().partition("def test_")[0]  # noqa: SIM115
    (tmp_path / "m.py").write_text(source + line)
    result = eq.solve(tmp_path / "m.py", params={"tax": 1.0, "cost": {"farm": 30}})
    assert result.solved and result["output[farm]"] == 0 and result.outputs["revenue"] > 0


def test_a_numeraire_may_be_fixed_with_every_market_kept():
    m = pyo.ConcreteModel()
    m.p = pyo.Var([1, 2], initialize=1)
    m.first = pyo.Constraint(expr=0.3 * (m.p[1] + 2 * m.p[2]) / m.p[1] == 1)
    m.second = pyo.Constraint(expr=0.7 * (m.p[1] + 2 * m.p[2]) / m.p[2] == 2)
    m.p[1].fix(1)
    assert eq.solve(m)["p[2]"] == pytest.approx(7 / 6)


def test_an_objective_with_something_to_choose_is_refused():
    m = market()
    m.clearing.deactivate()
    m.goal = pyo.Objective(expr=m.price)
    with pytest.raises(eq.InputError, match="objective goal"):
        eq.solve(m)


@pytest.mark.parametrize(
    ("row", "outside"),
    [
        (lambda m: pyo.sqrt(m.x) ** 2, -1),
        (lambda m: pyo.exp(pyo.log(m.x)), 0),
        (lambda m: 1 / (1 / m.x), 0),
        (lambda m: (m.x**m.power) ** 2, -1),
        (lambda m: pyo.Expr_if(pyo.log(m.x) >= 5, 7, m.x), -1),
    ],
)
def test_a_row_and_its_trace_are_undefined_where_any_part_is(row, outside):
    m = pyo.ConcreteModel()
    m.x, m.power = pyo.Var(initialize=1), pyo.Param(initialize=0.5, mutable=True)
    m.row = pyo.Constraint(expr=row(m) == 3)
    problem, points = eq.load(m), np.array([[outside], [1.0]])
    traced = evaluator(problem)
    assert traced.traced
    np.testing.assert_allclose(problem.evaluate(points), [[np.nan], [-2]])
    np.testing.assert_allclose(traced.values(np.arange(2), points, {}), [[np.nan], [-2]])


def test_the_formulas_in_a_released_pickle_still_evaluate():
    formulas = translator.PickledFormulas()
    formulas.rest, formulas.results = np.array([2.0, 0.0, 0.0]), np.array([3, 4])
    formulas.steps = [("power", np.array([[3], [0], [2]])), ("less", np.array([[4], [1], [3]]))]
    assert formulas(np.array([3.0, 5.0])).tolist() == [9, 1]
