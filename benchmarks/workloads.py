"""Real models, each timed on whichever equisweep is first on the path. See `released.py`.

python benchmarks/workloads.py NAME   prints its CPU seconds, set-up included, and its peak MB
"""

import resource
import runpy
import sys
import time
from collections.abc import Callable
from contextlib import chdir, redirect_stdout
from functools import partial
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

sys.path.append(sys.path[0].rpartition("benchmarks")[0])

import solvers
from benchmarks import corpus
from benchmarks.common import is_solution, random_starts, timed
from problems import Problem, load
from solvers import solve, solve_many

FOLLOW = "T 1.2 2.4 --dynamic share"
SLOW = 0.1  # seconds, far above the median of the nonlinear corpus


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


def nonlinear() -> float:
    """The median over every third problem. One that is not solved soon counts as slow."""
    times = []
    for problem in corpus.nonlinear(every=3):
        first, result = timed(partial(solve, problem, time_limit=SLOW))
        times.append(seconds(problem, 3) if result.solved and first < SLOW else np.inf)
    return float(np.median(times))


def batch(name: str, count: int) -> float:
    starts = random_starts(problem := load(name), count)
    began = time.process_time()
    solve_many(problem, starts)
    return time.process_time() - began


def market(count: int) -> float:
    """Seconds for each scenario of one batch."""
    path = Path(solvers.__file__).parents[1] / "examples/market.py"
    problem, taxes = runpy.run_path(str(path))["problem"], np.linspace(0, 3, count)
    began = time.process_time()
    solved = solve_many(problem, scenarios={"tax": taxes}).solved
    return (time.process_time() - began) / len(solved) if solved.all() else np.inf


def step(count: int = 1000) -> float:
    """Seconds for each step of a drifting linear problem, from the last step's solution."""
    rng = np.random.default_rng(0)
    A, drift = rng.normal(size=(10, 10)), 0.03 * rng.normal(size=(count, 10)).cumsum(axis=0)
    M, x = A @ A.T / 10 + np.eye(10), None

    def problem(q: Any) -> Problem:
        return Problem(lambda x: M @ x + q, np.ones(10), 0)

    began = time.process_time()
    solver = solvers.Solver(problem, local=True)
    for q in rng.normal(size=10) + drift:
        result = solver.solve(x, {"q": q})
        x = result.x if result.solved else np.nan
    return (time.process_time() - began) / count


def nonlinear_step(count: int = 300) -> float:
    """Likewise for a traced Cournot market of five firms, whose demand drifts."""
    cost = np.linspace(2, 4, 5)

    def problem(demand: float = 100.0) -> Problem:
        def F(q: Any) -> Any:
            price = demand * (1 + q.sum()) ** -0.7
            return cost + 0.5 * q**1.2 - price + 0.7 * q * price / (1 + q.sum())

        return Problem(F, np.ones(5), 0)

    solver = solvers.Solver(problem, local=True)
    x: Any = solver.solve().x
    began = time.process_time()
    for demand in 100 * np.exp(0.01 * np.random.default_rng(0).normal(size=count).cumsum()):
        result = solver.solve(x, {"demand": demand})
        x = result.x if result.solved else np.nan
    return (time.process_time() - began) / count


def follow() -> float:
    """The README's command, with what it imports on the way."""
    from runner.cli import main

    model = Path(solvers.__file__).parents[1] / "examples/core_periphery.py"
    with TemporaryDirectory() as folder, chdir(folder), redirect_stdout(StringIO()):
        took, code = timed(lambda: main(["follow", str(model), *FOLLOW.split()]))
    return np.inf if code else took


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
    "nonlinear": nonlinear,
    "linear step": step,
    "nonlinear step": nonlinear_step,
    "follow": follow,
    "kojshin": partial(batch, "kojshin", 50_000),
    "nash": partial(batch, "nash", 30_000),
    "colvdual": partial(batch, "colvdual", 3000),
    "scarfbnum": partial(batch, "scarfbnum", 1000),
    "pies": partial(batch, "pies", 1000),
    "hansmcp": partial(batch, "hansmcp", 1000),
    "games_like": partial(batch, "games_like", 3000),
}

if __name__ == "__main__":
    solve(Problem(lambda x: x**3 + x - 1, np.zeros(200)))  # so that imports are not counted
    print(WORK[sys.argv[1]](), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
