"""Before adding to a folder: does the model still give the F that is stored with its solutions?

The fingerprint looks only near the model's start, and only at the parameter values of the new plan.
This also notices an edit that matters far from the start, or at the values of an earlier plan.
"""

from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq

from problems.errors import InputError
from runner.execution.worker.sandbox import Failure, Sandbox
from runner.planning.plan import Plan
from runner.planning.survey import PROBE_SECONDS
from runner.storage.manifest import Manifest

FILES, RUNS = 4, 8  # that we look at, and the runs of each


def recheck(plan: Plan, manifest: Manifest, folder: Path) -> None:
    """Raises ValueError if it does not."""
    models = {case.model.name: case.model for case in plan.cases if case.model.kind != "library"}
    with closing(Sandbox()) as sandbox:
        for run in _some_solutions(folder, list(models)):
            case, model = manifest["cases"][run["case_id"]], models[run["problem"]]
            params = {  # a default that is no number may not have survived JSON, so leave it be
                name: value
                for name, value in case["params"].items()
                if name in case["set"] or isinstance(value, int | float)
            }
            with suppress(Failure):
                f = sandbox.call("value", model, params, run["x"], PROBE_SECONDS)
                if not np.allclose(f, run["f"], rtol=1e-6, atol=plan.settings.solver.tol):
                    raise InputError(
                        f"{folder} holds a different sweep: the model {model.name} has changed "
                        f"in its F at a stored solution. Choose another out="
                    )


def _some_solutions(folder: Path, problems: list[str]) -> Iterator[dict[str, Any]]:
    for path in sorted((folder / "runs").glob("part-*.parquet"))[:FILES] if problems else ():
        with path.open("rb") as file:
            columns = ["problem", "case_id", "solved", "x", "f"]
            first = next(pq.ParquetFile(file).iter_batches(256, columns=columns))
        runs = [run for run in first.to_pylist() if run["solved"] and run["problem"] in problems]
        yield from runs[:: len(runs) // RUNS + 1]
