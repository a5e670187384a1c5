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


def test_a_row_that_a_param_makes_undefined_is_so_in_its_trace():
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var(), pyo.Param(initialize=-1, mutable=True)
    m.pair = Complementarity(expr=complements(pyo.sqrt(m.p) + m.x >= 0, m.x <= 1))
    assert np.isnan(evaluator(eq.load(m)).values(np.arange(1), np.ones((1, 1)), {})).all()


def test_the_formulas_in_a_released_pickle_still_evaluate():
    formulas = translator.PickledFormulas()
    formulas.rest, formulas.results = np.array([2.0, 0.0, 0.0]), np.array([3, 4])
    formulas.steps = [("power", np.array([[3], [0], [2]])), ("less", np.array([[4], [1], [3]]))]
    assert formulas(np.array([3.0, 5.0])).tolist() == [9, 1]


def one_pair():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.pair = Complementarity(expr=complements(m.x - 2 >= 0, m.x >= 0))
    return m


def test_a_component_of_another_kind_is_refused_by_name_unless_it_is_inactive():
    from pyomo.gdp import Disjunct
    from pyomo.network import Arc, Port

    m = one_pair()
    m.y, m.flag, m.part = pyo.Var([1, 2], bounds=(0, 1)), pyo.BooleanVar(), pyo.Block()
    m.inlet, m.outlet = Port(initialize={"v": m.x}), Port(initialize={"v": m.y[1]})
    for component in (
        Arc(source=m.outlet, destination=m.inlet),
        Disjunct(),
        pyo.SOSConstraint(var=m.y, sos=1),
        pyo.LogicalConstraint(expr=m.flag),
    ):
        m.part.odd = component
        with pytest.raises(eq.InputError, match=f"{component.ctype.__name__} part.odd"):
            eq.load(m)
        component.deactivate()
        assert eq.load(m).n == 1
        m.part.del_component(component)


def test_a_reference_is_only_a_second_name():
    m = pyo.ConcreteModel()
    m.b = pyo.Block()
    m.b.x, m.b.y = pyo.Var([1, 2]), pyo.Var([1, 2])
    m.b.p = pyo.Param([1, 2], initialize={1: 1, 2: 2}, mutable=True)
    m.b.c = pyo.Constraint([1, 2], rule=lambda b, i: b.x[i] == b.p[i])
    m.b.d = pyo.Constraint([1, 2], rule=lambda b, i: b.y[i] == 10 * i)
    m.firsts, m.rows = pyo.Reference([m.b.x[1], m.b.y[1]]), pyo.Reference(m.b.c)
    m.b.alias = pyo.Reference(m.b.p)
    result = eq.solve(m, params={"b.p": {2: 5}})
    np.testing.assert_allclose([result["b.x"], result["b.y"]], [[1, 5], [10, 20]], atol=1e-6)


def test_variables_from_outside_a_block_keep_their_entries_together():
    m = pyo.ConcreteModel()
    m.x, m.y, m.b = pyo.Var([1, 2]), pyo.Var([1, 2]), pyo.Block()
    m.b.rows = pyo.ConstraintList()
    for variable, level in ((m.x[2], 2), (m.y[1], 3), (m.x[1], 1), (m.y[2], 4)):
        m.b.rows.add(variable == level)
    result = eq.solve(m.b)
    np.testing.assert_allclose([result["x"], result["y"]], [[1, 2], [3, 4]], atol=1e-6)


def test_an_undefined_condition_gives_no_solution_and_no_output():
    m = one_pair()
    m.report = pyo.Expression(expr=pyo.Expr_if(pyo.log(-m.x) >= 0, 1, 2))
    assert np.isnan(eq.solve(m).outputs["report"])
    m.pair.deactivate()
    m.row = pyo.Constraint(expr=pyo.Expr_if(pyo.log(m.x) >= 0, m.x + 5, m.x + 1) == 0)
    assert not eq.solve(m, x0=[-1.0], max_iterations=5).solved


@pytest.mark.parametrize("transformation", ["mpec.nl", "mpec.standard_form"])
def test_a_transformed_model_keeps_its_pairs(transformation):
    m = market()
    before = eq.solve(m, params={"tax": 1})
    pyo.TransformationFactory(transformation).apply_to(m)
    after = eq.solve(m, params={"tax": 1})
    assert after.solved and after.problem.names == before.problem.names
    np.testing.assert_allclose(after.x, before.x, atol=1e-5)


@pytest.mark.parametrize("kind", [np.int64, np.uint8, np.float32])
def test_a_param_may_hold_numpy_numbers_and_lack_some_entries(kind):
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var(), pyo.Param([0, 1], initialize={0: kind(2)}, mutable=True)
    m.row, m.later = pyo.Constraint(expr=m.x == m.p[0]), pyo.Expression(expr=m.p[1])
    assert eq.load(m).evaluate([0.0]) == -2 and eq.load(m, p=5).evaluate([0.0]) == -5


def test_an_expression_without_a_value_matters_only_in_a_row():
    m = one_pair()
    m.rate, m.empty = pyo.Param(mutable=True), pyo.Expression()
    m.lookup = pyo.ExternalFunction(lambda x: x)
    m.cost, m.looked_up = pyo.Expression(expr=m.rate * m.x), pyo.Expression(expr=m.lookup(m.x))
    m.double = pyo.Expression(expr=2 * m.x)
    assert dict(eq.solve(m).outputs) == {"double": pytest.approx(4)}
    m.pair.set_value(complements(m.cost >= 2, m.x >= 0))
    with pytest.raises(eq.InputError, match="uses rate"):
        eq.load(m)


def test_an_optimisation_model_is_refused_by_its_objective():
    for m in (pyo.ConcreteModel(), one_pair()):
        m.q = pyo.Var(bounds=(0, 10))
        m.profit = pyo.Objective(expr=(18 - m.q) * m.q, sense=pyo.maximize)
        with pytest.raises(eq.InputError, match="objective profit"):
            eq.load(m)
        m.limit = pyo.Constraint(expr=m.q <= 5)
        with pytest.raises(eq.InputError, match="objective profit"):
            eq.load(m)


def test_a_variable_is_no_bound_of_a_pair():
    m = one_pair()
    m.y = pyo.Var(initialize=0)
    m.row = pyo.Constraint(expr=m.y == 3)
    m.pair.set_value(complements(pyo.inequality(m.y, m.x, 5), m.x - 2))
    with pytest.raises(eq.InputError, match="pair has the bound y"):
        eq.load(m)
