"""The starts of a sweep. Start number i is the same whatever the count, chunk or method."""

import os
from pathlib import Path

import numpy as np

from problems.arrays import Array
from problems.errors import InputError
from problems.parametric.scenarios import sobol
from problems.problem import Problem
from problems.sampling import spread
from runner.config.settings import Starts
from runner.starts.files import StartTable, read

DEFAULT_COUNT = 100
MAX_SOBOL_VARIABLES = 21_201  # SciPy's limit


def table(starts: Starts) -> StartTable | None:
    """The file of starts, if that is where they come from."""
    return None if starts.kind != "file" else read(Path(os.path.expanduser(str(starts.file))))


def count(starts: Starts, problem: Problem) -> int:
    if starts.kind == "base":
        return 1
    if starts.kind == "listed":
        return min(len(problem.starts), starts.count or len(problem.starts))
    if starts.kind == "sobol" and problem.n > MAX_SOBOL_VARIABLES:
        raise InputError(
            f"starts=sobol takes at most {MAX_SOBOL_VARIABLES:,} variables, and {problem.name} "
            f"has {problem.n:,}; use starts=random"
        )
    return starts.count or DEFAULT_COUNT


def generate(starts: Starts, problem: Problem, seed: int, first: int, stop: int) -> Array:
    """Rows first to stop - 1 of the sequence."""
    if starts.kind in ("listed", "base"):
        return problem.starts[first:stop]
    if starts.kind == "random":
        bits = np.random.PCG64(seed).advance(first * problem.n)
        unit = np.random.Generator(bits).random((stop - first, problem.n))
    else:
        unit = sobol(problem.n, seed, first, stop)
    return spread(problem, unit, starts.spread)
