"""A power market, stated by its players. All numbers are made up.

Two Cournot firms have a plant at each of three nodes, and can change its output only so much from
hour to hour. A fringe of small generators takes prices as given. So does the grid operator, which
moves power over a loop of three lines. All emissions bear a tax, and share one cap.
"""

import numpy as np
import pandas as pd

import equisweep as eq

FIRMS, NODES = ["coal", "gas"], ["north", "centre", "south"]
LINES = ["north-centre", "centre-south", "north-south"]

COST = pd.Series([18.0, 35.0], FIRMS)  # of the first MWh
STEEPNESS = 0.05  # of each plant's marginal cost
CAPACITY = np.array([[120.0, 60.0, 20.0], [30.0, 60.0, 90.0]])  # by firm and node
RAMP = np.array([3.0, 10.0])  # the most that a plant's output changes in an hour
EMISSIONS = np.array([0.95, 0.4])  # tonnes for each MWh
DAMAGE = 60.0  # of a tonne
FRINGE_COST, FRINGE_STEEPNESS = 45.0, 0.8

CHOKE_PRICE = np.array([[110.0], [120.0], [140.0]])  # by node, in an average hour
DEMAND_SLOPE = np.array([[1.0], [0.8], [0.4]])
# The flow on each line for each MW that a node sends to the south, and the lines' limits.
FLOW_SHARES = np.array([[1, -1, 0], [1, 2, 0], [2, 1, 0]]) / 3
LINE_LIMIT = np.array([[60.0], [60.0], [25.0]])


def choke_prices(hours):
    """Demand rises and falls twice a day."""
    return CHOKE_PRICE * (1 - 0.25 * np.cos(np.pi * np.arange(hours) / 6))


def problem(tax=0.0, cap=140.0, cost=COST, hours=6):
    """`cap` is in tonnes an hour, on average."""
    choke, unit_cost = choke_prices(hours), np.asarray(cost)

    def inverse_demand(q, fringe, imports):
        return choke - DEMAND_SLOPE * (q.sum(axis=0) + fringe + imports)

    def running_cost(q, i):
        return (unit_cost[i] * q[i] + STEEPNESS / 2 * q[i] ** 2).sum()

    def fringe_cost(fringe):
        return (FRINGE_COST * fringe + FRINGE_STEEPNESS / 2 * fringe**2).sum()

    def emissions(q):
        return EMISSIONS @ q.sum(axis=(1, 2))

    def firm(i):
        def profit(q, fringe, imports):  # it knows that its output moves the price
            margin = inverse_demand(q, fringe, imports) - tax * EMISSIONS[i]
            return (margin * q[i]).sum() - running_cost(q, i)

        def ramping(q):
            change = np.diff(q[i])
            return {"ramp_up": RAMP[i] - change, "ramp_down": RAMP[i] + change}

        return eq.Player(f"q[{FIRMS[i]}]", maximize=profit, constraints=ramping, name=FIRMS[i])

    def line_limits(imports):
        flow = -FLOW_SHARES @ imports
        return {"forward": LINE_LIMIT - flow, "backward": LINE_LIMIT + flow}

    def outputs(q, fringe, imports, price):
        used = q.sum(axis=0) + fringe + imports
        benefit = (choke * used - DEMAND_SLOPE / 2 * used**2).sum()
        costs = running_cost(q, 0) + running_cost(q, 1) + fringe_cost(fringe)
        return {
            "mean_price": price.mean(),
            "emissions": emissions(q) / hours,
            "welfare": (benefit - costs - DAMAGE * emissions(q)) / hours,
        }

    small_generators = eq.Player(
        "fringe", maximize=lambda fringe, price: (price * fringe).sum() - fringe_cost(fringe)
    )
    grid = eq.Player(
        "imports",
        maximize=lambda imports, price: (price * imports).sum(),
        constraints=line_limits,
        equalities=lambda imports: {"balance": -imports.sum(axis=0)},
        name="grid",
    )
    return eq.Problem.from_players(
        [firm(0), firm(1), small_generators, grid],
        {
            "q": eq.Block(FIRMS, NODES, hours, lower=0, upper=CAPACITY[:, :, None]),
            "fringe": eq.Block(NODES, hours, lower=0),
            "imports": eq.Block(NODES, hours),
            "price": eq.Block(NODES, hours),
            # Multipliers need not be declared. These are, to give them labels.
            "forward": eq.Block(LINES, hours),
            "backward": eq.Block(LINES, hours),
            "ramp_up": eq.Block(FIRMS, NODES, hours - 1, start=0),
            "ramp_down": eq.Block(FIRMS, NODES, hours - 1, start=0),
        },
        conditions=lambda q, fringe, imports, price: {
            "price": price - inverse_demand(q, fringe, imports)
        },
        shared=lambda q: {"permit": cap * hours - emissions(q)},
        outputs=outputs,
    )
