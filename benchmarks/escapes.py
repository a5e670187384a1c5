"""What the escapes add over `restart`, which only jumps.

python benchmarks/escapes.py
"""

import sys
from pathlib import Path

import numpy as np

sys.path[0] = str(Path(__file__).resolve().parents[1])

from problems import load
from problems.library import ENTRIES
from solvers import solve_many
from solvers.methods.registry import BUILT_IN

SEEDS = 5

if __name__ == "__main__":
    problems = [load(entry.name) for entry in ENTRIES.values() if entry.suite == "hard"]
    trapped = [(p, p.starts[~solve_many(p, method="semismooth").solved]) for p in problems]
    trapped = [(problem, starts) for problem, starts in trapped if len(starts)]
    print(f"{sum(len(starts) for _, starts in trapped)} starts that trap semismooth, {SEEDS} seeds")
    for method in ("restart", *BUILT_IN[1:5]):
        runs = [solve_many(*one, method, seed=seed) for one in trapped for seed in range(SEEDS)]
        solved, iterations, evaluations = (
            np.concatenate([getattr(results, name) for results in runs])
            for name in ("solved", "k_total", "f_evals")
        )
        costs = (f"{np.median(cost[solved]):.0f}" for cost in (iterations, evaluations))
        print(f"| `{method}` | {solved.sum()} of {len(solved)} | {' | '.join(costs)} |")
