"""The power market of `examples/`, stated by its players, beside the same conditions by hand.

    python benchmarks/players.py

Both have the same variables in the same order, and the same start. Each time is the CPU time to
build the problem and solve it, which for the players includes checking the answer.
"""

import runpy
from types import SimpleNamespace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import ROOT, machine, target, timed
from problems import Block, Problem
from problems.arrays import Array
from solvers import solve

HOURS, ROUNDS = 148, 5
market = SimpleNamespace(**runpy.run_path(str(ROOT / "examples/power_market.py")))


def by_hand(hours: int, tax: float = 0.0, cap: float = 140.0) -> Problem:
    choke, slope, shares = market.choke_prices(hours), market.DEMAND_SLOPE, market.FLOW_SHARES
    cost, emitted, ramp = (
        np.reshape(np.asarray(by_firm), (2, 1, 1))
        for by_firm in (market.COST, market.EMISSIONS, market.RAMP)
    )

    def F(**x: Array) -> dict[str, Any]:
        q, fringe, imports, price = x["q"], x["fringe"], x["imports"], x["price"]
        paid = choke - slope * (q.sum(axis=0) + fringe + imports)
        marginal_cost = cost + market.STEEPNESS * q + emitted * (tax + x["permit"])
        ramping = -np.diff(x["ramp_up"] - x["ramp_down"], prepend=0, append=0)
        flow = -shares @ imports
        return {
            "q": marginal_cost + ramping - paid + slope * q,
            "fringe": market.FRINGE_COST + market.FRINGE_STEEPNESS * fringe - price,
            "imports": x["balance"] - price - shares.T @ (x["forward"] - x["backward"]),
            "price": price - paid,
            "forward": market.LINE_LIMIT - flow,
            "backward": market.LINE_LIMIT + flow,
            "ramp_up": ramp - np.diff(q),
            "ramp_down": ramp + np.diff(q),
            "balance": -imports.sum(axis=0),
            "permit": cap * hours - (emitted * q).sum(),
        }

    plants = market.FIRMS, market.NODES
    blocks = {
        "q": Block(*plants, hours, lower=0, upper=market.CAPACITY[:, :, None]),
        "fringe": Block(market.NODES, hours, lower=0),
        "imports": Block(market.NODES, hours),
        "price": Block(market.NODES, hours),
        "forward": Block(market.LINES, hours, lower=0),
        "backward": Block(market.LINES, hours, lower=0),
        "ramp_up": Block(*plants, hours - 1, lower=0, start=0),
        "ramp_down": Block(*plants, hours - 1, lower=0, start=0),
        "balance": Block(hours, start=0),
        "permit": Block(lower=0, start=0),
    }
    return Problem.from_blocks(F, blocks)


if __name__ == "__main__":
    print(machine())
    works = lambda: solve(market.problem(hours=HOURS)), lambda: solve(by_hand(HOURS))
    with threadpool_limits(1):
        rounds = [[timed(work) for work in works] for _ in range(ROUNDS)]
    (_, derived), (_, written) = rounds[0]
    assert derived.solved and written.solved
    assert np.abs(derived["q"] - written["q"]).max() < 1e-4
    ours, theirs = (min(seconds for seconds, _ in side) for side in zip(*rounds, strict=True))
    print(f"{derived.problem.n:,} variables; {derived.k_total} and {written.k_total} iterations")
    target(
        f"players over conditions by hand, {ours:.2f} s / {theirs:.2f} s", ours / theirs, "<=", 2
    )
