from itertools import permutations

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

from benchmarks import pyomo_models
from problems import load
from problems.errors import InputError
from runner.cli import main
from solvers import solve, solve_many


@pytest.fixture
def written(tmp_path):
    return lambda model: pyomo_models.write(model, tmp_path / "m.nl")


def exchange(form, leak=0.0):
    m, own, taste = pyo.ConcreteModel(), [2, 3, 5], [0.5 + leak, 0.3, 0.2]
    m.p = pyo.Var(range(3), initialize=1, within=pyo.NonNegativeReals)
    excess = [own[i] - taste[i] * sum(own[k] * m.p[k] for k in range(3)) / m.p[i] for i in range(3)]
    if form == "equalities":
        m.market = pyo.Constraint(range(3), rule=lambda m, i: excess[i] == 0)
    else:
        m.market = Complementarity(
            range(3), rule=lambda m, i: complements(m.p[i] >= 0, excess[i] >= 0)
        )
    if form == "bounds":
        m.p[0].bounds = (1, 1)
    else:
        m.p[0].fix(1)
    return m


@pytest.mark.parametrize("form", ["equalities", "pairs", "bounds"])
def test_a_numeraire_may_be_fixed_with_every_market_kept(written, form):
    problem = load(written(exchange(form)))
    results = solve_many(problem, np.random.default_rng(0).uniform(0.1, 3, (20, problem.n)))
    assert results.solved.all()
    for name, price in [("p[1]", 0.4), ("p[2]", 0.16)]:
        np.testing.assert_allclose(problem.select(results.x, name), price, atol=1e-5)


@pytest.mark.parametrize("form", ["equalities", "pairs"])
def test_a_surplus_market_that_does_not_clear_is_named(written, form):
    result = solve(load(written(exchange(form, leak=0.05))), max_iterations=200)
    assert not result.solved and "slack of market[" in result.message


def test_the_row_of_a_variable_between_equal_bounds_need_not_hold(written):
    assert solve(load(written(exchange("bounds", leak=0.05)))).solved


def test_a_price_fixed_at_zero_allows_excess_supply(written):
    m = pyo.ConcreteModel()
    m.p, m.q = pyo.Var(), pyo.Var(initialize=1)
    m.output = pyo.Constraint(expr=m.q == 5)
    m.market = Complementarity(expr=complements(m.p >= 0, m.q - 2 >= 0))
    m.p.fix(0)
    result = solve(load(written(m)))
    assert result.solved and result["q"] == pytest.approx(5)


def plane(*rows):
    m = pyo.ConcreteModel()
    m.x, m.y, m.rows = pyo.Var(), pyo.Var(), pyo.ConstraintList()
    for a, b, side in rows:
        m.rows.add(a * m.x + b * m.y == side)
    return m


@pytest.mark.parametrize("rows", list(permutations([(1, 1, 3), (2, 2, 6), (1, -1, 1)])))
def test_surplus_rows_are_chosen_by_rank(written, rows):
    result = solve(load(written(plane(*rows))), method="semismooth")
    assert result.solved and [result["x"], result["y"]] == pytest.approx([2, 1], abs=1e-5)


def test_rows_that_leave_a_choice_are_refused(written):
    with pytest.raises(InputError, match="leave some variables undetermined"):
        load(written(plane((1, 1, 3), (2, 2, 6), (3, 3, 9))))
    m = plane((1, 1, 3), (2, 2, 6))
    m.cost = pyo.Objective(expr=m.x**2 + m.y**2)
    with pytest.raises(InputError, match="optimisation problem"):
        load(written(m))


def test_an_idle_objective_is_ignored_and_the_user_told(written, capsys):
    m = pyo.ConcreteModel()
    m.p, m.q = pyo.Var(initialize=2, bounds=(0.01, None)), pyo.Var(initialize=2)
    m.supply, m.demand = pyo.Constraint(expr=m.p == 1 + m.q), pyo.Constraint(expr=m.p * m.q == 12)
    m.welfare = pyo.Objective(expr=m.q, sense=pyo.maximize)
    with pytest.warns(UserWarning, match="objective welfare is ignored"):
        result = solve(load(path := written(m)))
    assert [result["p"], result["q"]] == pytest.approx([4, 3], abs=1e-5)
    assert main([str(path), "-AMPL"]) == 0
    assert "objective welfare is ignored" in capsys.readouterr().out
