"""Repeating stored runs: what one run needs to be solved again, and whether a rerun agrees."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import InputError
from problems.problem import Problem
from problems.sampling import probes
from runner.analysis.database import Database
from runner.config.parameters import HASHED, decoded
from runner.config.settings import Settings
from runner.locations import Location
from runner.storage import columns, fingerprint
from runner.storage.fingerprint import Fingerprint
from runner.storage.manifest import solver_options
from solvers.methods.registry import METHODS
from solvers.options import resolve

# Two solved runs this close have the same solution (relative, or absolute below 1). It is loose,
# since their points are only as exact as the solver's tolerance made them.
CLOSE = 1e-4
AGREEING = ("identical", "same outcome")  # among the kinds that `compare` returns


@dataclass
class StoredRun:
    settings: Settings
    x0: Array | None  # shape (1, n); None if the run failed before it had a start
    fingerprint: Fingerprint  # of the model at the time
    scenario: dict[str, Any]  # the parameters of the run's scenario; empty if it had none


def stored_run(folder: str, run_id: str) -> StoredRun:
    """Look up a run in a results folder."""
    advice = 'to list them: equisweep query DIR "SELECT run_id, status FROM runs"'
    if not run_id.isdecimal() or int(run_id) >= 2**63:
        raise InputError(
            f"--replay takes a folder and a run_id, and {run_id!r} is no run_id; {advice}"
        )
    with Database(folder) as database:
        found = database.records("SELECT * FROM runs WHERE run_id = ?", int(run_id))
        if not found:
            raise InputError(f"there is no run with the run_id {run_id} in {folder}; {advice}")
        run = found[0]
        manifest = database.manifests[run["variant"]]
    case = manifest["cases"][run["case_id"]]

    options = solver_options(manifest) | {name: run[f"solver_{name}"] for name in manifest["axes"]}
    # The options that the method fixes itself are not the user's settings.
    fixed = dict(METHODS[run["method"]].fixed) if run["method"] in METHODS else {}
    settings = Settings(
        method=[run["method"]],
        solver=resolve("default", {key: options[key] for key in options if key not in fixed}),
        params={name: [case["params"][name]] for name in case["set"]},
        seed=manifest["settings"]["seed"],
    )
    titles = columns.titles("param_", manifest["parameters"])
    varied = case["scenarios"]["columns"] if "scenarios" in case else ()
    scenario = {name: decoded(run[titles[name]]) for name in varied}
    if HASHED.search(str([settings.params, scenario])):
        raise InputError("this run had a function or an object as a parameter; repeat it in Python")
    x0 = np.array([run["x0"]]) if run["x0"] else None
    return StoredRun(settings, x0, case["fingerprint"], scenario)


def warn_if_changed(problem: Problem, stored: Fingerprint) -> None:
    """Say so if the model has changed. It is no error: replaying on a mended model is useful."""
    values = [
        stored.get(f"F {i}") and fingerprint.at_probe(problem, x)
        for i, x in enumerate(probes(problem))
    ]
    if aspect := fingerprint.difference(stored, fingerprint.of(problem, values)):
        print(f"equisweep: the model has changed in its {aspect} since the sweep", file=sys.stderr)


def compare(first: Location, second: Location) -> list[dict[str, Any]]:
    """Compare the runs of `first` with those of the same id in `second`.

    Returns a record for each `kind` of agreement or difference, with the number of such `runs`
    and the id of an `example`.
    """
    with Database([first, second]) as database:
        return database.records(
            f"""SELECT CASE
                WHEN b.run_id IS NULL THEN 'missing'
                WHEN (a.status, a.k_total, a.f_evals, a.x) = (b.status, b.k_total, b.f_evals, b.x)
                    THEN 'identical'
                WHEN a.status <> b.status THEN 'another status'
                WHEN NOT a.solved OR (a.n = b.n AND coalesce(list_max(list_transform(
                    a.x, lambda v, i: abs(v - b.x[i]) / greatest(1, abs(v))
                )), 0) <= {CLOSE}) THEN 'same outcome'
                ELSE 'another solution' END AS kind,
                count(*) AS runs, min(a.run_id) AS example
            FROM (FROM runs WHERE variant = ?) a LEFT JOIN (FROM runs WHERE variant = ?) b
                USING (run_id)
            GROUP BY 1 ORDER BY 2 DESC""",
            *database.folders,
        )
