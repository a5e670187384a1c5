"""How often each method solves the library, rechecked outside the solver.

python benchmarks/robustness.py [--starts 20] [--seeds 7 8 9]
"""

import sys
import time
from argparse import ArgumentParser
from collections import Counter
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

sys.path[0] = str(Path(__file__).resolve().parents[1])

from benchmarks import families
from benchmarks.common import is_solution, machine, random_starts, target
from problems import Problem, load
from problems.arrays import Array
from problems.library import ENTRIES
from solvers import Results, find_all, solve_many
from solvers.methods import BUILT_IN


def confirmed(results: Results) -> Array:
    problem, x = results.problem, results.x
    inside = (x == np.clip(x, problem.lower, problem.upper)).all(axis=1)
    return results.solved & inside & is_solution(problem, x)


def listed_starts() -> None:
    print("Failures from the listed starts")
    for suite in ("hard", "classics"):
        problems = [load(name) for name, entry in ENTRIES.items() if entry.suite == suite]
        runs = sum(len(problem.starts) for problem in problems)
        for method in BUILT_IN:
            failed = sum((~confirmed(solve_many(p, method=method))).sum() for p in problems)
            print(f"  {suite:9} {method:22} {failed:2} of {runs}")
            if method == "auto":
                target(f"failures of auto on {suite}", failed, "<=", 0)


def library(count: int, seeds: list[int]) -> None:
    print(f"\nShare solved from {count} random starts for each of the seeds {seeds}")
    print(f"  {'problem':16} semismooth    auto  keeping the start")
    shares, rungs, seconds = [], Counter[str](), np.zeros(2)
    for name, entry in ENTRIES.items():
        problem = load(name, size=10) if entry.module == "membranes" else load(name)
        starts = np.vstack([random_starts(problem, count, seed) for seed in seeds])
        easy = confirmed(solve_many(problem, starts, method="semismooth"))
        results = solve_many(problem, starts)
        solved = confirmed(results)
        shares.append([easy.mean(), solved.mean(), (solved & results.kept_start).mean()])
        rungs.update(results.rung[solved])
        print("  {:16} {:10.1%} {:7.1%} {:18.1%}".format(name, *shares[-1]), flush=True)
        for i, method in enumerate(["semismooth", "auto"]):
            began = time.process_time()
            solve_many(problem, starts[easy], method=method)
            seconds[i] += time.process_time() - began
    mean = np.mean(shares, axis=0)
    print("  {:16} {:10.1%} {:7.1%} {:18.1%}".format("mean", *mean))
    print("  solved by rung:", ", ".join(f"{rung} {runs}" for rung, runs in rungs.most_common()))
    target("mean share solved by auto", mean[1], ">=", 0.995)
    target("least share of a problem", np.min(shares, axis=0)[1], ">=", 0.9)
    target("mean share, keeping the start", mean[2], ">=", 0.95)
    target(
        "time of auto / semismooth, on the starts that it solves",
        seconds[1] / seconds[0],
        "<=",
        1.2,
    )


def distinct_solutions() -> None:
    game = Problem(lambda s: [1 - 4 * s[1], 2 - 3 * s[0]], [0.5, 0.5], 0, 1, name="coordination")
    print()
    for problem, count in [(load("kojshin"), 2), (game, 3)]:
        found = [find_all(problem, seed=seed).x for seed in range(10)]
        right = sum(len(x) == count and bool(is_solution(problem, x).all()) for x in found)
        target(f"seeds at which find_all lists the {count} of {problem.name}", right, ">=", 10)


def random_problems(count: int) -> None:
    false = unsolved = 0
    for seed in range(count):
        unsolved += (~confirmed(solve_many(families.monotone(seed)))).sum()
        results = solve_many(families.general(seed), max_iterations=500)
        false += (results.solved & ~confirmed(results)).sum()
        false += solve_many(families.unsolvable(seed), max_iterations=500).solved.sum()
    target(f"false claims in {8 * count} runs on random problems", false, "<=", 0)
    target(f"failures in {4 * count} runs on strongly monotone problems", unsolved, "<=", 0)


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=20)
    parser.add_argument("--seeds", type=int, nargs="+", default=[7, 8, 9])
    parser.add_argument("--random-problems", type=int, default=60)
    options = parser.parse_args()
    print(machine())
    with threadpool_limits(1):
        listed_starts()
        library(options.starts, options.seeds)
        distinct_solutions()
        random_problems(options.random_problems)
