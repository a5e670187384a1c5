"""A spatial market: plants ship one good to cities, and pay a tax on each unit.

equisweep solve examples/market.py params.tax=0.5
equisweep problem=examples/market.py "params.tax=range(0,3,0.25)" out=results/tax
"""

import numpy as np

import equisweep as eq

plants, cities = ["north", "south"], ["ash", "birch", "cedar"]
capacity = np.array([35.0, 60.0])
cost = np.array([[1.0, 2.0, 4.0], [3.5, 2.5, 1.5]])  # of making and shipping a unit
appetite = np.array([90.0, 120.0, 60.0])  # demand at a price of 1


def problem(tax=0.0, elasticity=1.2):
    def conditions(flow, price, rent):
        return {
            "flow": cost + tax + rent[:, None] - price,  # no route makes a profit
            "price": flow.sum(axis=0) - appetite * price**-elasticity,  # supply meets demand
            "rent": capacity - flow.sum(axis=1),  # only a full plant earns a rent
        }

    def outputs(flow, price, rent):
        surplus = (appetite * price ** (1 - elasticity)).sum() / (elasticity - 1)
        revenue = tax * flow.sum()
        return {"revenue": revenue, "welfare": surplus + rent @ capacity + revenue}

    variables = {
        "flow": eq.Block(plants, cities, lower=0, start=10),
        "price": eq.Block(cities, lower=0, start=2),
        "rent": eq.Block(plants, lower=0),
    }
    return eq.Problem.from_blocks(conditions, variables, outputs=outputs)
