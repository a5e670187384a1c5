"""What the benchmarks share: their starts, their judge, and ways to measure and print."""

import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from problems import Problem, load
from problems.arrays import Array
from problems.library import ENTRIES
from solvers import Results

ROOT = Path(__file__).resolve().parents[1]
RELEASES = ("eca0b64", "4d6219c")
TOL = 1e-6
# The equilibrium of choi. At high prices its F fades, and a residual test alone accepts them.
CHOI = [0.611358, 0.226868, 0.611358, 0.229743, 0.200381, 0.220934, 0.248374, 0.199]
CHOI += [0.611358, 0.515131, 0.611358, 0.611358, 0.442302, 0.408881]


def random_starts(problem: Problem, count: int, seed: int = 7) -> Array:
    """The first listed start, with zeros replaced by 1, times up to 10 either way."""
    base = np.where(problem.starts[0] == 0, 1.0, problem.starts[0])
    factors = 10 ** np.random.default_rng(seed).uniform(-1, 1, (count, problem.n))
    return np.clip(base * factors, problem.lower, problem.upper)


def is_solution(problem: Problem, x: Array, tol: float = TOL) -> Array:
    """The natural residual test on the problem's own F, with no help from any solver."""
    with np.errstate(all="ignore"):
        violation = np.clip(problem.evaluate(x), x - problem.upper, x - problem.lower)
    passed: Array = np.abs(violation).max(axis=1) <= tol
    if problem.name == "choi":
        passed &= np.abs(x - CHOI).max(axis=1) < 1e-3
    return passed


def confirmed(results: Results) -> Array:
    """The runs that are solved, by their own account and by ours."""
    problem, x = results.problem, results.x
    inside = (x == np.clip(x, problem.lower, problem.upper)).all(axis=1)
    return results.solved & inside & is_solution(problem, x)


def library() -> list[Problem]:
    """With the grids at size 10."""
    return [load(n, size=10) if e.module == "membranes" else load(n) for n, e in ENTRIES.items()]


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.process_time()
    result = work()
    return time.process_time() - began, result


def command(*arguments: str | Path) -> tuple[float, float]:
    """The seconds and peak MB of an equisweep command, which must succeed."""
    began = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "runner", *arguments], cwd=ROOT)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - began, usage.ru_maxrss / 1024


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """Yield a temporary folder with the files of an earlier commit."""
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    with TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def target(what: str, measured: float, relation: str, bound: float) -> None:
    met = measured >= bound if relation == ">=" else measured <= bound
    print(f"{'met   ' if met else 'MISSED'}  {what}: {measured:.4g} (target {relation} {bound:g})")


def machine() -> str:
    return f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"
