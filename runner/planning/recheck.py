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
from runner.config.parameters import HASHED
from runner.planning.parcels import sent
from runner.planning.plan import Case, Plan
from runner.planning.survey import PROBE_SECONDS
from runner.sandbox.process import Failure, Sandbox
from runner.storage.manifest import CaseEntry
from runner.storage.reader import Reader

PARTS, RUNS = 4, 8  # that we look at, and the runs of each


def recheck(plan: Plan, stored: Reader) -> None:
    """Raises InputError if it does not."""
    models = {case.model.name: case.model for case in plan.cases if case.model.kind != "library"}
    planned = {case.key: case for case in plan.cases}
    with closing(Sandbox("runner.planning.probing")) as sandbox:
        for run in _some_solutions(stored, list(models)):
            case, model = stored.manifest["cases"][run["case_id"]], models[run["problem"]]
            if (params := _params(run, case, planned.get(run["case_id"]))) is None:
                continue
            with suppress(Failure):
                f = sandbox.call("value", model, sent(params), run["x"], PROBE_SECONDS)
                if not np.allclose(f, run["f"], rtol=1e-6, atol=plan.settings.solver.tol):
                    raise InputError(
                        f"{stored.folder} holds a different sweep: the model {model.name} has "
                        f"changed in its F at a stored solution. Choose another out="
                    )


def _params(run: dict[str, Any], entry: CaseEntry, case: Case | None) -> dict[str, Any] | None:
    """Those of a stored run; None if neither the plan nor the manifest has them."""
    number = run["scenario_number"]
    if case is not None and case.study is None:
        return case.params
    if case is not None and case.study is not None and number <= len(case.study.table):
        return case.params | case.study.table.part(number - 1, number).row(0)
    params = {  # a default that is no number may not have survived JSON, so leave it be
        name: value
        for name, value in entry["params"].items()
        if name in entry["set"] or isinstance(value, int | float)
    }
    return None if number or HASHED.search(str(params)) else params


def _some_solutions(stored: Reader, problems: list[str]) -> Iterator[dict[str, Any]]:
    columns = ["problem", "case_id", "scenario_number", "solved", "x", "f"]
    for part in islice((part for part in stored.parts if part.ranges and problems), PARTS):
        first = next(stored.runs(part.name, columns, 256))
        runs = [run for run in first.to_pylist() if run["solved"] and run["problem"] in problems]
        yield from runs[:: len(runs) // RUNS + 1]
