"""Real models, each timed on whichever equisweep is first on the path. See `released.py`.

python benchmarks/workloads.py NAME   prints its CPU seconds, set-up included, and its peak MB
"""

import resource
import runpy
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

sys.path.append(sys.path[0].rpartition("benchmarks")[0])

import solvers
from benchmarks import corpus
from benchmarks.common import is_solution, random_starts
from problems import Problem, load
from solvers import solve, solve_many


def seconds(problem: Problem, repeats: int = 1) -> float:
    """The least of some solves, which must succeed."""
    times = []
    for _ in range(repeats):
        began = time.process_time()
        result = solve(problem)
        times.append(time.process_time() - began)
    return min(times) if result.solved and is_solution(problem, result.x[None])[0] else np.inf


def model_file(name: str, **params: Any) -> float:
    return seconds(load(str(corpus.FOLDER / "models" / name), **params))


def dense(n: int = 300) -> float:
    rng = np.random.default_rng(0)
    A, q = rng.normal(size=(n, n)), rng.normal(size=n)
    M = A @ A.T / n + np.eye(n)
    return seconds(Problem(lambda x: M @ x + q + 0.1 * x**3, np.ones(n), 0))


def cournot(n: int = 1500) -> float:
    cost = np.random.default_rng(0).uniform(1, 5, n)

    def F(x: Any) -> Any:
        price = 500 * (1 + x.sum()) ** -0.7
        return cost + 0.5 * x - price + 0.7 * x * price / (1 + x.sum())

    return seconds(Problem(F, np.ones(n), 0))


def siconos() -> float:
    f = corpus.families()
    cases = [case for case in map(f.siconos, f.names("siconos")) if case["exists"]]
    return float(np.median([seconds(corpus.problem(case), 5) for case in cases]))


def batch(name: str, count: int) -> float:
    starts = random_starts(problem := load(name), count)
    began = time.process_time()
    solve_many(problem, starts)
    return time.process_time() - began


def market(count: int) -> float:
    """Seconds for each scenario: in one batch, or where there is no such thing, in a loop."""
    path = Path(solvers.__file__).parents[1] / "examples/market.py"
    problem, taxes = runpy.run_path(str(path))["problem"], np.linspace(0, 3, count)
    began = time.process_time()
    if hasattr(solvers, "Solver"):
        solved = solve_many(problem, scenarios={"tax": taxes}).solved
    else:
        solved = np.array([solve(problem(tax=tax)).solved for tax in taxes[:: count // 500]])
    return (time.process_time() - began) / len(solved) if solved.all() else np.inf


def step(count: int = 1000) -> float:
    """Seconds for each step of a drifting linear problem, from the last step's solution."""
    rng = np.random.default_rng(0)
    A, drift = rng.normal(size=(10, 10)), 0.03 * rng.normal(size=(count, 10)).cumsum(axis=0)
    M, x = A @ A.T / 10 + np.eye(10), None

    def problem(q: Any) -> Problem:
        return Problem(lambda x: M @ x + q, np.ones(10), 0)

    began = time.process_time()
    solver = solvers.Solver(problem, local=True) if hasattr(solvers, "Solver") else None
    for q in rng.normal(size=10) + drift:
        result = solver.solve(x, {"q": q}) if solver else solve(problem(q), x)
        x = result.x if result.solved else np.nan
    return (time.process_time() - began) / count


WORK: dict[str, Callable[[], float]] = {
    "power": partial(model_file, "power.py", N=5, T=120),
    "power, ten times the periods": partial(model_file, "power.py", N=5, T=1200),
    "obstacle_3d": lambda: seconds(corpus.problem(corpus.families().obstacle_3d(28))),
    "dense": dense,
    "cournot": cournot,
    "armington": partial(model_file, "armington.py", R=24, S=20, tariff=0.8),
    "nash alone": lambda: seconds(load("nash"), 200),
    "siconos": siconos,
    "scenario": partial(market, 20_000),
    "step": step,
    "kojshin": partial(batch, "kojshin", 50_000),
    "nash": partial(batch, "nash", 30_000),
    "colvdual": partial(batch, "colvdual", 3000),
    "scarfbnum": partial(batch, "scarfbnum", 1000),
}

if __name__ == "__main__":
    solve(Problem(lambda x: x**3 + x - 1, np.zeros(200)))  # so that imports are not counted
    print(WORK[sys.argv[1]](), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
