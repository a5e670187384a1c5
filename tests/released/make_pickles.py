"""Pickles one result of each kind. It is run with the code of a release: see test_pickles.py."""

import pickle
import sys

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import equisweep as eq


def market(tax=0.0, cost=(2.0, 3.0)):
    def F(q):
        return {"q": np.asarray(cost) + tax - (20 - q.sum()) + q}

    def outputs(q):
        return {"total": q.sum(), "share": {"north": q[0] / q.sum(), "south": q[1] / q.sum()}}

    blocks = {"q": eq.Block(["north", "south"], lower=0)}
    return eq.Problem.from_blocks(F, blocks, outputs=outputs)


def algebraic():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=1.0)
    model.pair = Complementarity(expr=complements(model.x >= 0, model.x**2 - 4 >= 0))
    return model


found = {
    "library": eq.solve(eq.load("kojshin"), history="full"),
    "blocks": eq.solve(market),
    "number": eq.solve(eq.Problem(lambda x: x * x - 4, 1.0)),
    "failed": eq.solve(eq.Problem(lambda x: x * x + 1, [1.0]), max_iterations=20),
    "many": eq.solve_many(eq.load("nash")),
    "scenarios": eq.solve_many(market, scenarios={"scenario": ["low", "high"], "tax": [0.0, 3.0]}),
    "solutions": eq.find_all(eq.Problem(lambda x: x**3 - x, [2.0]), starts=16),
    "sensitivity": eq.sensitivity(market, ["tax"]),
    "calibration": eq.calibrate(market, {"tax": 1.0}, {"total": 9.0}),
    "file": eq.solve("examples/market.py"),
    "pyomo": eq.solve(algebraic()),
    "findings": eq.check(eq.Problem(lambda x: np.array([x[0], 1.0]), [1.0, 1.0])),
}
with open(sys.argv[1], "wb") as file:
    pickle.dump({name: pickle.dumps(value) for name, value in found.items()}, file)
