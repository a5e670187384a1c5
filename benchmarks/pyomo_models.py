"""Models in Pyomo, some with a NumPy twin."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

from problems import Problem
from problems.arrays import Array


def write(model: Any, path: Path, labels: bool = True) -> Path:
    pyo.TransformationFactory("mpec.nl").apply_to(model)
    model.write(str(path), io_options={"symbolic_solver_labels": labels})
    return path


def twins(F: Callable[[Any], Any], start: Array, lower: float = 0.0) -> tuple[Any, Problem]:
    """The problem x >= lower with this F, once in Pyomo and once in NumPy."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(start)), initialize=dict(enumerate(start.tolist())))
    rows = F(list(m.x.values()))
    m.c = Complementarity(
        range(len(start)), rule=lambda m, i: complements(rows[i] >= 0, m.x[i] >= lower)
    )
    return m, Problem(F, start, lower)


def cournot() -> tuple[Any, Problem]:
    """Ten firms, with demand of constant elasticity."""
    cost, power = np.linspace(1, 8, 10).tolist(), np.linspace(0.7, 1.6, 10).tolist()

    def F(q: Any) -> list[Any]:
        total = sum(q)
        price = (5000 / total) ** (1 / 1.2)
        return [
            cost[i] + (10 * q[i]) ** power[i] - price * (1 - q[i] / (1.2 * total))
            for i in range(10)
        ]

    return twins(F, np.ones(10))


def exchange() -> tuple[Any, Problem]:
    """Four CES consumers trade six goods, of which the first has the price 1."""
    rng = np.random.default_rng(0)
    owned, taste = rng.uniform(0.1, 3, (2, 4, 6)).tolist()

    def F(others: Any) -> list[Any]:
        p, excess = [1.0, *others], [0.0] * 6
        for has, likes, sigma in zip(owned, taste, [0.3, 0.8, 2.0, 3.0], strict=True):
            income = sum(e * price for e, price in zip(has, p, strict=True))
            index = sum(a * price ** (1 - sigma) for a, price in zip(likes, p, strict=True))
            excess = [
                excess[g] + has[g] - likes[g] * income / (p[g] ** sigma * index) for g in range(6)
            ]
        return excess[1:]

    return twins(F, np.ones(5))


def spatial_market(side: int) -> Any:
    """`side` plants and as many cities, with a flow from each to each."""
    rng, places = np.random.default_rng(0), range(side)
    cost = 1 + 5 * np.linalg.norm(rng.random((side, 1, 2)) - rng.random((side, 2)), axis=2)
    capacity, appetite = rng.uniform(5, 20, side), rng.uniform(20, 60, side)
    m = pyo.ConcreteModel()
    m.flow = pyo.Var(places, places, initialize=0)
    m.rent, m.price = pyo.Var(places, initialize=1), pyo.Var(places, initialize=1)

    def profit(m: Any, i: int, j: int) -> Any:
        return complements(cost[i, j] + m.rent[i] - m.price[j] >= 0, m.flow[i, j] >= 0)

    def supply(m: Any, i: int) -> Any:
        return complements(capacity[i] - sum(m.flow[i, :]) >= 0, m.rent[i] >= 0)

    def demand(m: Any, j: int) -> Any:
        return complements(
            sum(m.flow[:, j]) - appetite[j] * m.price[j] ** -1.5 >= 0, m.price[j] >= 0
        )

    m.profit = Complementarity(places, places, rule=profit)
    m.supply, m.demand = Complementarity(places, rule=supply), Complementarity(places, rule=demand)
    return m
