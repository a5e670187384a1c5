"""What sensitivities and calibrations add to a solve.

Time is measured on the corpus's power market with 10,000 variables. Memory is the peak of a new
process, on a market of 20,000 variables whose total enters every row of F.

python benchmarks/sensitivity.py
"""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

sys.path[0] = str(Path(__file__).resolve().parents[1])

from benchmarks import corpus
from benchmarks.common import machine, target
from problems.loading import load_model
from problems.problem import Problem
from solvers import calibrate, sensitivity, solve


def seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def market(tax: float = 0.0, n: int = 20_000) -> Problem:
    cost = np.linspace(1, 2, n)
    return Problem(
        lambda q: cost + tax + q + q.sum() / n - 20,
        np.ones(n),
        lower=0,
        outputs=lambda q: {"mean": q.mean()},
    )


def peak_memory(task: str) -> int:
    """Do the task, check its answer, and return the peak memory of this process in MB."""
    if task == "solve":
        assert solve(market()).solved
    elif task == "sensitivity":
        assert np.isclose(sensitivity(market, "tax")["mean", "tax"], -0.5)
    else:
        assert np.isclose(calibrate(market, {"tax": 0.0}, {"mean": 8.0}).params["tax"], 2.5)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10


if __name__ == "__main__":
    print(machine())
    tasks = ["solve", "sensitivity", "calibrate"]
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        peaks = dict(zip(tasks, pool.map(peak_memory, tasks), strict=True))
    for task in tasks[1:]:
        title = f"memory of {task} over a solve, {peaks[task]} MB / {peaks['solve']} MB"
        target(title, peaks[task] / peaks["solve"], "<=", 3)

    model, params = load_model(corpus.FOLDER / "models/power.py"), {"N": 5, "T": 80}
    names = ["cap", "demand", "gas"]
    with threadpool_limits(1):
        found = sensitivity(model, names, params=params)
        print(f"{len(found.x):,} variables; {found.derivatives}; {found.message}")
        works = (
            lambda: solve(model, params=params),
            lambda: sensitivity(model, names, params=params),
        )
        alone, both = map(min, zip(*([*map(seconds, works)] for _ in range(3)), strict=True))
    target(
        f"added time over a solve, {both - alone:.2f} s / {alone:.2f} s",
        both / alone - 1,
        "<=",
        1,
    )
