"""Random Pyomo models have the same F in our translation as in Pyomo's own evaluation."""

import operator
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import MaxExpression, MinExpression
from pyomo.mpec import Complementarity, complements

import equisweep as eq
from problems.evaluation.evaluator import evaluator

NAMES = "exp log log10 sqrt sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh ceil floor"
UNARY = [abs, operator.neg, *(getattr(pyo, name) for name in NAMES.split())]
BINARY = [operator.add, operator.sub, operator.mul, operator.truediv, operator.pow]
BINARY += [lambda a, b: MaxExpression((a, b)), lambda a, b: MinExpression((a, b))]
COMPARISONS = [operator.le, operator.lt, operator.ge, operator.eq]
COMPARISONS += [lambda a, b: pyo.inequality(-1, a, b), lambda a, b: pyo.inequality(a, b, 2, True)]
ROUND = [-2, -1, 0, 0.5, 1, 2, 3]  # these meet the edges of domains, and ties


def tree(rng, leaves, depth):
    """Return an expression. Its plain numbers are never alone, or Python would evaluate them."""
    if depth == 0:
        return rng.choice(leaves)
    a, b = (tree(rng, leaves, rng.randrange(depth)) for _ in range(2))
    match rng.randrange(6):
        case 0 | 1:
            return rng.choice(UNARY)(a)
        case 2:
            return rng.choice(BINARY)(a, b)
        case 3:
            return rng.choice(BINARY)(*rng.sample([a, rng.choice([-2, -1, 0.5, 2, 3])], 2))
        case 4:
            return sum(rng.choice([-1, 1, 2.5]) * rng.choice(leaves) for _ in range(3)) + a
    return pyo.Expr_if(rng.choice(COMPARISONS)(a, b), *rng.sample(leaves, 2))


def random_model(rng):
    """Return a model, and by the name of each condition its row of F and its variable's bounds."""
    m = pyo.ConcreteModel()
    m.x, m.b = pyo.Var(range(4), initialize=1), pyo.Block()
    m.p = pyo.Param(range(2), initialize=1, mutable=True)
    m.b.held = pyo.Var()
    m.b.held.fix(2)
    m.shared = pyo.Expression(expr=m.x[0] - m.p[1] * m.x[3])
    leaves = [*m.x.values(), *m.p.values(), m.b.held, m.shared]
    m.pair, m.b.row, rows = Complementarity(range(4)), pyo.Constraint(range(4)), {}
    for i, x in m.x.items():
        g, end = tree(rng, leaves, 4) + x, m.p[0]
        forms = [
            ((g >= 1, x >= end), g - 1, end, np.inf),
            ((x >= 0, g <= end), end - g, 0, np.inf),
            ((g >= 0, x <= end), -g, -np.inf, end),
            ((x <= 1, g <= x * x), g - x * x, -np.inf, 1),
            ((pyo.inequality(-3, x, end), g), g, -3, end),
        ]
        if rng.random() < 0.2:
            m.b.row[i] = g == end
            rows[f"b.row[{i}]"] = g - end, -np.inf, np.inf
        else:
            sides, *rows[f"pair[{i}]"] = rng.choice(forms)
            m.pair[i] = complements(*sides)
    return m, rows


def pyomo_value(expression):
    """Return NaN if any part is undefined. Pyomo itself goes on with complex numbers."""
    try:
        if any(np.isnan(pyomo_value(part)) for part in getattr(expression, "args", ())):
            return np.nan
        return float(expression() if callable(expression) else expression)
    except (ValueError, ZeroDivisionError, TypeError):
        return np.nan


@pytest.mark.parametrize("seed", range(12))
def test_rows_and_bounds_agree_with_pyomo(seed):
    rng = random.Random(seed)
    m, rows = random_model(rng)
    p = {i: rng.choice(ROUND) for i in m.p}
    problem = eq.load(m, p=p)
    m.p.store_values(p)
    traced = evaluator(problem)
    places = {name.removeprefix("condition "): j for j, name in enumerate(problem.conditions)}
    for draw in 3 * [lambda: rng.choice(ROUND), lambda: rng.uniform(-2, 2)]:
        m.x.set_values({i: float(draw()) for i in m.x})
        x = np.array([[m.find_component(name).value for name in problem.names]], dtype=float)
        with np.errstate(all="ignore"):
            both = problem.evaluate(x)[0], traced.values(np.arange(1), x, {})[0]
        for name, (row, lower, upper) in rows.items():
            j = places[name]
            assert (problem.lower[j], problem.upper[j]) == (pyo.value(lower), pyo.value(upper))
            try:
                expected = pytest.approx(pyomo_value(row), rel=1e-7, abs=1e-7, nan_ok=True)
            except OverflowError:
                continue
            assert [f[j] for f in both] == [expected] * 2, f"{row} at {x}, with p = {p}"
