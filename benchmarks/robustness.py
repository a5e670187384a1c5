"""How often each method solves the library, and `auto` the corpus, rechecked outside the solver.

python benchmarks/robustness.py [--starts 20] [--seeds 7 8 9]
"""

import sys
import time
from argparse import ArgumentParser
from collections import Counter
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

sys.path[0] = str(Path(__file__).resolve().parents[1])

from benchmarks import corpus, families
from benchmarks.common import confirmed, is_solution, library, machine, random_starts, target, timed
from problems import Problem, load
from problems.library import ENTRIES
from solvers import find_all, solve_many
from solvers.methods.registry import BUILT_IN

NONLINEAR_SECONDS = 8.0  # the time limit for each problem of the nonlinear set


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


def from_random_starts(count: int, seeds: list[int]) -> None:
    print(f"\nShare solved from {count} random starts for each of the seeds {seeds}")
    print(f"  {'problem':16} semismooth    auto  keeping the start")
    shares, rungs, seconds = [], Counter[str](), np.zeros(2)
    for problem in library():
        starts = np.vstack([random_starts(problem, count, seed) for seed in seeds])
        easy = confirmed(solve_many(problem, starts, method="semismooth"))
        results = solve_many(problem, starts)
        solved = confirmed(results)
        shares.append([easy.mean(), solved.mean(), (solved & results.kept_start).mean()])
        rungs.update(results.rung[solved])
        print("  {:16} {:10.1%} {:7.1%} {:18.1%}".format(problem.name, *shares[-1]), flush=True)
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


def one_family(name: str, family: Iterable[Problem], time_limit: float | None = None) -> int:
    """Print the family's line of the table, and return the number of false claims."""
    seconds, unsolved, false_claims = [], [], 0
    for problem in family:
        spent, results = timed(partial(solve_many, problem, time_limit=time_limit))
        seconds.append(spent)
        if not confirmed(results).all():
            unsolved.append(problem.name)
            false_claims += int(results.solved.sum())
    solved = f"{len(seconds) - len(unsolved)} of {len(seconds)}"
    times = f"{np.median(seconds):.3f} | {max(seconds):.2f}"
    print(f"| {name} | {solved} | {times} | {', '.join(unsolved)} |", flush=True)
    return false_claims


def other_problems(seeds: int) -> None:
    print("\n| family | solved | median CPU seconds | slowest | not solved |")
    false_claims = sum(one_family(name, family) for name, family in corpus.solvable(seeds).items())
    false_claims += one_family("nonlinear", corpus.nonlinear(), NONLINEAR_SECONDS)
    target("false claims on the corpus", false_claims, "<=", 0)
    f = corpus.families()
    for case in [*map(f.infeasible_lcp, (6, 30, 120)), *map(f.siconos, f.SICONOS_INFEASIBLE)]:
        spent, results = timed(partial(solve_many, corpus.problem(case)))
        print(f"no solution, {len(case['x0'])} variables: {results.status[0]} in {spent:.2f} s")
    for name, size in [("two_to_the", 10), ("coordination", 8), ("bratu", 500)]:
        problem = corpus.problem(case := getattr(f, name)(size))
        spent, found = timed(partial(find_all, problem))
        count = is_solution(problem, found.x).sum()
        print(f"find_all on {name}({size}): {count} of {case['count']} in {spent:.1f} s")


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=20)
    parser.add_argument("--seeds", type=int, nargs="+", default=[7, 8, 9])
    parser.add_argument("--random-problems", type=int, default=60)
    parser.add_argument("--corpus-seeds", type=int, default=8)
    options = parser.parse_args()
    print(machine())
    with threadpool_limits(1):
        listed_starts()
        from_random_starts(options.starts, options.seeds)
        distinct_solutions()
        random_problems(options.random_problems)
        if corpus.FOLDER.is_dir():
            other_problems(options.corpus_seeds)
        else:
            print("the corpus is left out, since ../shared is missing")
