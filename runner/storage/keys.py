"""How cases, runs and ranges of runs are named. Stored folders depend on every bit of this."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from problems.arrays import Array
from runner.config import parameters
from runner.config.hashes import digest
from solvers.draws import GOLDEN, mix, row_keys

# Each solver option at the value that gives the solver as it was before the option existed.
# A new option adds a line. No line ever changes, even if the option's default does.
FIRST_DEFAULTS: dict[str, Any] = {
    "tol": 1e-6,
    "max_iterations": None,
    "time_limit": None,
    "rho": 1e-10,
    "p": 2.1,
    "beta": 0.5,
    "sigma": 1e-4,
    "delta": 1e-8,
    "max_direction": 1e8,
    "gamma": 0.9,
    "penalty": 0.05,
    "memory": 5,
    "min_step": 1e-4,
    "patience": 20,
    "damped": True,
    "scaling": "rows",
    "bounds": "clip",
    "give_up": True,
    "strict": True,
    "rtol": 0.0,
    "local": False,
    "linear_solver": "auto",
    "filled_r": 1.0,
    "filled_rho": 10.0,
    "theta": None,
    "filled_steps": 3,
    "filled_stride": 0.25,
    "wolfe_decrease": 0.0001,
    "wolfe_curvature": 0.4,
    "pole_strength": 1.0,
    "tunneling_steps": 10,
    "settling_steps": 30,
    "near_radius": 1.0,
    "middle_radius": 3.0,
    "far_radius": 10.0,
}


class Series(NamedTuple):
    """The runs of one case with one method: one for each start, of each scenario in turn."""

    case: str
    method: str  # its name, and then any options that are not the folder's: 'auto tol=1e-08'

    def __str__(self) -> str:
        return f"{self.case}/{self.method}"


class Range(NamedTuple):
    """The runs of a series from number `first` to `stop - 1`, counted from 0."""

    series: Series
    first: int
    stop: int


def case_id(problem: str, values: dict[str, Any]) -> str:
    """Return the key of a case: a hash of its model's name and the values of its parameters."""
    return digest([problem, parameters.canonical(values)])


def run_ids(runs: Range, options: Mapping[str, Any], seed: int, x0: Array) -> Array:
    """Return for each run a 63-bit hash of its case, method, options, seed, number and start.

    An option counts only away from its first default, so a new option leaves old ids alone.
    """
    changed = {name: value for name, value in options.items() if value != FIRST_DEFAULTS[name]}
    key = digest([str(runs.series), parameters.canonical(parameters.plain(changed)), int(seed)])
    numbers = np.arange(runs.first, runs.stop, dtype=np.uint64)
    return (mix(row_keys(x0, int(key, 16)) + numbers * GOLDEN) >> 1).astype(np.int64)
