"""Large problems: iterations, time and peak memory, each in a process of its own.

python benchmarks/sparse.py
"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

sys.path[0] = str(Path(__file__).resolve().parents[1])

from benchmarks.common import is_solution, machine, target
from problems import Problem, load
from problems.arrays import Array
from solvers import solve

TOL = 1e-8  # F is of size h^2


def sliced(size: int) -> Problem:
    """A nonlinear membrane in plain NumPy, with no Jacobian."""

    def F(x: Array) -> Array:
        u = np.zeros((size + 2, size + 2))
        u[1:-1, 1:-1] = x.reshape(size, size)
        stencil = 4 * u[1:-1, 1:-1] - u[2:, 1:-1] - u[:-2, 1:-1] - u[1:-1, 2:] - u[1:-1, :-2]
        return stencil.ravel() + 10 * (x**3 - 1) / size**2

    return Problem(F, np.zeros(size * size), 0, 0.5)


def measure(name: str, size: int, method: str) -> tuple[bool, int, float, float]:
    problem = sliced(size) if name == "sliced" else load(name, size=size)
    with threadpool_limits(1):
        began = time.perf_counter()
        result = solve(problem, method=method, tol=TOL)
        seconds = time.perf_counter() - began
    solved = bool(is_solution(problem, result.x[None], TOL)[0])
    return (
        solved,
        result.k_total,
        seconds,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    )


if __name__ == "__main__":
    print(machine(), "\nproblem   side  method      solved  iterations  seconds     MB")
    jobs = [(name, size, "auto") for name in ("obstacle", "bratu") for size in (100, 300)]
    jobs += [
        ("obstacle", 100, "semismooth"),
        ("obstacle", 300, "semismooth"),
        ("sliced", 100, "auto"),
    ]
    figures = {}
    for job in jobs:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            figures[job] = pool.submit(measure, *job).result()
        print(
            "{:9} {:4}  {:11} {!s:6} {:11} {:8.2f} {:6.0f}".format(*job, *figures[job]), flush=True
        )
    small, large = figures["obstacle", 100, "auto"], figures["obstacle", 300, "auto"]
    target("runs not solved", sum(not row[0] for row in figures.values()), "<=", 0)
    target("MB for obstacle at 300", large[3], "<=", 1024)
    target("iterations at 300 / at 100", large[1] / small[1], "<=", 1.5)
    target(
        "seconds to trace and solve 10,000 variables", figures["sliced", 100, "auto"][2], "<=", 10
    )
