"""Three producers and one market, in Pyomo. With PATH the last lines would say "path".

python examples/pyomo_market.py
"""

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

COST = {"mill": 2.0, "farm": 1.0, "import": 9.0}  # of the first unit; each further one costs 1 more


def market():
    m = pyo.ConcreteModel()
    m.price = pyo.Var(initialize=1)
    m.output = pyo.Var(list(COST), initialize=1)
    m.profit = Complementarity(
        list(COST),
        rule=lambda m, i: complements(COST[i] + m.output[i] - m.price >= 0, m.output[i] >= 0),
    )
    m.clearing = Complementarity(
        expr=complements(sum(m.output.values()) - 20 / m.price >= 0, m.price >= 0)
    )
    return m


if __name__ == "__main__":
    model = market()
    results = pyo.SolverFactory("equisweep").solve(model, symbolic_solver_labels=True)
    pyo.assert_optimal_termination(results)
    print(f"price {model.price.value:.4f}")
    for producer, output in model.output.items():
        print(f"{producer} {output.value:.4f}")
