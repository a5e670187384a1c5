"""Checks and paths that several test modules share."""

import os
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
# Tests run side by side, and BLAS threads would only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT)}

PAPER = [
    "semismooth",
    "tunneling_classical",
    "tunneling_exponential",
    "filled_exponential",
    "filled_rational",
]


def natural_residual(problem, x):
    """Computed without the solver; infinite outside the bounds."""
    x = np.atleast_2d(x)
    inside = ((problem.lower <= x) & (x <= problem.upper)).all(axis=1)
    violation = np.clip(problem.evaluate(x), x - problem.upper, x - problem.lower)
    return np.where(inside, np.abs(violation).max(axis=1), np.inf)


def rows(folder, dataset="runs"):
    """A dataset in a fixed order, without its times."""
    import pyarrow.parquet as pq

    table = pq.read_table(Path(folder) / dataset).replace_schema_metadata()
    if dataset == "runs":
        return table.drop_columns([c for c in table.column_names if c.endswith("seconds")]).sort_by(
            "run_id"
        )
    return table.sort_by([("run_id", "ascending"), ("iteration", "ascending")])


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
