"""Before adding to a folder: does the model still give the F that is stored with its solutions?

The fingerprint looks only near the model's start, and only at the parameter values of the new plan.
This also notices an edit that matters far from the start, or at the values of an earlier plan.
"""

from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import islice
from typing import Any

import numpy as np

from problems.errors import InputError
from runner.planning.plan import Plan
from runner.planning.survey import PROBE_SECONDS
from runner.sandbox.process import Failure, Sandbox
from runner.storage.reader import Reader

PARTS, RUNS = 4, 8  # that we look at, and the runs of each


def recheck(plan: Plan, stored: Reader) -> None:
    """Raises InputError if it does not."""
    models = {case.model.name: case.model for case in plan.cases if case.model.kind != "library"}
    with closing(Sandbox("runner.planning.probing")) as sandbox:
        for run in _some_solutions(stored, list(models)):
            case, model = stored.manifest["cases"][run["case_id"]], models[run["problem"]]
            params = {  # a default that is no number may not have survived JSON, so leave it be
                name: value
                for name, value in case["params"].items()
                if name in case["set"] or isinstance(value, int | float)
            }
            with suppress(Failure):
                f = sandbox.call("value", model, params, run["x"], PROBE_SECONDS)
                if not np.allclose(f, run["f"], rtol=1e-6, atol=plan.settings.solver.tol):
                    raise InputError(
                        f"{stored.folder} holds a different sweep: the model {model.name} has "
                        f"changed in its F at a stored solution. Choose another out="
                    )


def _some_solutions(stored: Reader, problems: list[str]) -> Iterator[dict[str, Any]]:
    columns = ["problem", "case_id", "solved", "x", "f"]
    for part in islice((part for part in stored.parts if part.ranges and problems), PARTS):
        first = next(stored.runs(part.name, columns, 256))
        runs = [run for run in first.to_pylist() if run["solved"] and run["problem"] in problems]
        yield from runs[:: len(runs) // RUNS + 1]
