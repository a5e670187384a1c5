"""Whether today's models still give the F and the outputs that a folder stores with its solutions.

A fingerprint looks only at F, near the model's start, and at the new plan's parameters. This check
also notices an edit of the outputs, and one that matters only far from the start or at an earlier
plan's parameters. It looks at a sample of the runs, so that it stays quick for any folder.
"""

import time
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import islice
from typing import Any

import numpy as np

from problems.errors import InputError
from runner.config import parameters
from runner.planning.inspection import PROBE_SECONDS, inspection_sandbox
from runner.planning.plan import Case, Plan
from runner.shipping.sandbox import SandboxError
from runner.shipping.shipment import pickle_parameters
from runner.storage import columns
from runner.storage.manifest import CaseEntry
from runner.storage.reader import Reader

Run = dict[str, Any]  # a stored run, by column

CHECKED_PARTS, SCANNED_RUNS = 16, 256  # we choose among the first runs of the first parts
SCANNED_BYTES = 2**22  # after which we read no further part
ALWAYS_CHECKED = 32  # runs; after them, one of each further scenario for as long as there is time
CHECK_SECONDS = 1.0
RTOL = 1e-6  # a relative change that is too large to be round-off


def check_stored_solutions(plan: Plan, stored: Reader) -> None:
    """Raise InputError if a model has changed in its F or its outputs at a stored solution."""
    models = {case.model.name: case.model for case in plan.cases if case.model.kind != "library"}
    cases = {case.key: case for case in plan.cases}
    titles = columns.titles("output_", stored.manifest["outputs"])
    deadline = np.inf
    with closing(inspection_sandbox()) as sandbox:
        for number, run in enumerate(_sample(stored, list(models))):
            if number == ALWAYS_CHECKED:
                deadline = time.monotonic() + CHECK_SECONDS
            if time.monotonic() > deadline:
                return
            key, model = run["case_id"], models[run["problem"]]
            params = _params_of(run, stored.manifest["cases"][key], cases.get(key))
            if params is None:
                continue
            with suppress(SandboxError):
                pickled = pickle_parameters(params)
                f, outputs = sandbox.call("values_at", model, pickled, run["x"], PROBE_SECONDS)
                if not np.allclose(f, run["f"], rtol=RTOL, atol=plan.settings.solver.tol):
                    aspect = "F at a stored solution"
                elif name := _changed_output(run, titles, outputs):
                    aspect = f"output {name}"
                else:
                    continue
                raise InputError(
                    f"{stored.folder} holds a different sweep: the model {model.name} has "
                    f"changed in its {aspect}. Choose another out="
                )


def _sample(stored: Reader, problems: list[str]) -> list[Run]:
    """Return solved runs of these problems, in the order in which to check them."""
    runs = list(_solved_runs(stored, problems)) if problems else []
    spread = runs[:: len(runs) // ALWAYS_CHECKED + 1]
    by_scenario = {(run["case_id"], run["scenario_number"]): run for run in runs}
    for run in spread:
        by_scenario.pop((run["case_id"], run["scenario_number"]), None)
    return [*spread, *by_scenario.values()]


def _solved_runs(stored: Reader, problems: list[str]) -> Iterator[Run]:
    wanted = ["problem", "case_id", "scenario_number", "solved", "x", "f"]
    nbytes = 0
    for part in islice((part for part in stored.parts if part.ranges), CHECKED_PARTS):
        first = next(stored.runs(part.name, wanted, SCANNED_RUNS, with_outputs=True))
        yield from (
            run for run in first.to_pylist() if run["solved"] and run["problem"] in problems
        )
        if (nbytes := nbytes + first.nbytes) > SCANNED_BYTES:
            return


def _params_of(run: Run, entry: CaseEntry, case: Case | None) -> dict[str, Any] | None:
    """Return a stored run's parameters, or None if neither the plan nor the manifest has them."""
    number = run["scenario_number"]
    if case is not None:
        if case.scenarios is None:
            return case.params
        if number <= len(case.scenarios.table):
            return case.params | case.scenarios.table.part(number - 1, number).row(0)
    params = {  # a default that is no number may not have survived JSON, so leave it to the model
        name: value
        for name, value in entry["params"].items()
        if name in entry["set"] or isinstance(value, int | float)
    }
    return None if number or parameters.HASHED.search(str(params)) else params


def _changed_output(run: Run, titles: dict[str, str], outputs: dict[str, Any]) -> str | None:
    """Return the name of an output that was edited, added or removed since the run, if any.

    `outputs` has today's value of each, and how far round-off could move it. Only finite entries
    are compared, since a stored array is padded with NaN to the longest among its scenarios.
    """
    for name in titles | outputs:
        value, noise = outputs.get(name, (np.nan, 0.0))
        title = titles.get(name, f"output_{name}")
        then = np.ravel(np.array(run.get(title), dtype=float))
        then, now = then[np.isfinite(then)], np.ravel(value)[np.isfinite(value).ravel()]
        if np.isfinite(noise) and (
            then.shape != now.shape or not np.allclose(now, then, rtol=RTOL, atol=noise)
        ):
            return name
    return None
