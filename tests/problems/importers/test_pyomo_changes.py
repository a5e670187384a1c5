"""A Solver solves a Pyomo model as it is at each call."""

import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

import equisweep as eq
from problems.importers import pyomo as translator


def firm():
    """The firm's q is (demand - costs - fee - tax) / 2 = 4. Its tax is declared outside it."""
    world = pyo.ConcreteModel()
    world.tax = pyo.Param(initialize=0, mutable=True)
    m = world.firm = pyo.Block()
    m.demand = pyo.Param(initialize=10, mutable=True)
    m.cost = pyo.Param(["a", "b"], initialize=0.5, mutable=True)
    m.q, m.fee, m.stock = pyo.Var(initialize=1), pyo.Var(), pyo.Var(initialize=0)
    m.margin = pyo.Expression(expr=sum(m.cost.values()) + m.fee + world.tax - m.demand)
    m.total = pyo.Expression(expr=m.q + m.stock)
    m.profit = Complementarity(expr=complements(2 * m.q + m.margin >= 0, m.q >= 0))
    m.low, m.high = pyo.Constraint(expr=m.fee == 1), pyo.Block()
    m.high.row = pyo.Constraint(expr=m.fee == 3)
    m.high.deactivate()
    return world, m


CHANGES = {
    "param": (lambda m: m.demand.set_value(16), 7),
    "entry": (lambda m: m.cost["b"].set_value(2.5), 3),
    "outer param": (lambda m: m.model().tax.set_value(2), 3),
    "bound": (lambda m: m.q.setub(2), 2),
    "domain": (lambda m: setattr(m.q, "domain", pyo.UnitInterval), 1),
    "fixed": (lambda m: m.q.fix(6), 6),
    "block": (lambda m: (m.low.deactivate(), m.high.activate()), 3),
    "row": (lambda m: m.low.set_value(m.fee == 5), 2),
    "new row": (lambda m: (m.low.deactivate(), setattr(m, "r", pyo.Constraint(expr=m.q == 9))), 9),
    "pair": (lambda m: m.profit.set_value(complements(m.q >= 8, m.q >= 0)), 8),
    "expression": (lambda m: m.margin.set_value(m.fee - 3), 1),
    "value in an output": (lambda m: m.stock.set_value(10), 14),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_is_seen(name):
    (_world, m), (change, total) = firm(), CHANGES[name]
    solver = eq.Solver(m)
    first = solver.solve()
    assert first.outputs["firm.total"] == pytest.approx(4, abs=1e-5)
    change(m)
    result = solver.solve(first)
    assert result.solved and result.outputs["firm.total"] == pytest.approx(total, abs=1e-5)


def test_a_variable_may_be_fixed_moved_and_freed():
    _world, m = firm()
    solver = eq.Solver(m)
    for level in (6, 7):
        m.q.fix(level)
        assert solver.solve([0.0, 0.0])["firm.q"] == level
    m.q.unfix()
    assert solver.solve()["firm.q"] == pytest.approx(4, abs=1e-5)


def test_a_new_start_is_used():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=3)
    m.row = pyo.Constraint(expr=m.x**2 == 4)
    solver = eq.Solver(m)
    assert solver.solve()["x"] == pytest.approx(2)
    m.x.set_value(-3)
    assert solver.solve()["x"] == pytest.approx(-2)


def test_new_values_of_params_need_no_new_translation(monkeypatch):
    _world, m = firm()
    solver, result = eq.Solver(m), None
    monkeypatch.delattr(translator, "translation")
    for demand in (10, 10, 16, 12, 10):
        m.demand.set_value(demand)
        result = solver.solve(result)
        assert result["firm.q"] == pytest.approx(demand / 2 - 1, abs=1e-5)
        m.q.set_value(result["firm.q"])


def test_given_params_go_on_top_of_changed_ones():
    _world, m = firm()
    solver = eq.Solver(m, params={"firm.cost": {"a": 2.5}})
    m.cost["a"], m.cost["b"], m.demand = 100, 2.5, 100
    assert solver.solve(params={"firm.demand": 12})["firm.q"] == pytest.approx(3, abs=1e-5)
    assert solver.solve()["firm.q"] == pytest.approx(47, abs=1e-5)


def test_a_change_that_spoils_the_model_is_refused_until_it_is_undone():
    _world, m = firm()
    solver = eq.Solver(m)
    m.limit = pyo.Constraint(expr=m.q <= 1)
    for _ in range(2):
        with pytest.raises(eq.InputError, match="limit"):
            solver.solve()
    del m.limit
    assert solver.solve().solved


@pytest.mark.parametrize("name", ["param", "bound", "row", "value in an output"])
def test_a_function_that_returns_the_model_is_asked_again(name):
    (_world, m), (change, total) = firm(), CHANGES[name]
    solver = eq.Solver(lambda: m)
    first = solver.solve()
    change(m)
    assert solver.solve(first).outputs["firm.total"] == pytest.approx(total, abs=1e-5)
