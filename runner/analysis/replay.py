"""The start and settings of a stored run, to solve it again."""

import sys
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import InputError
from problems.problem import Problem
from problems.sampling import probes
from runner.analysis.database import Database
from runner.config.parameters import HASHED, decoded
from runner.config.settings import Settings
from runner.storage import columns, fingerprint
from runner.storage.fingerprint import Fingerprint
from runner.storage.manifest import solver_options
from solvers.methods import METHODS
from solvers.options import resolve


def stored_run(
    folder: str, run_id: str
) -> tuple[Settings, Array | None, Fingerprint, dict[str, Any]]:
    """Its settings, start, fingerprint and scenario."""
    if not run_id.isdecimal() or int(run_id) >= 2**63:
        raise InputError(f"--replay takes a folder and a run_id, and {run_id!r} is no run_id")
    with Database(folder) as database:
        runs = database.records("SELECT * FROM runs WHERE run_id = ?", int(run_id))
        if not runs:
            raise InputError(f"there is no run with the run_id {run_id} in {folder}")
        manifest = database.manifests[runs[0]["variant"]]
    case, stored = manifest["cases"][runs[0]["case_id"]], manifest["settings"]
    options = solver_options(manifest) | {n: runs[0][f"solver_{n}"] for n in manifest["axes"]}
    fixed = dict(METHODS[name].fixed) if (name := runs[0]["method"]) in METHODS else {}
    options = {key: value for key, value in options.items() if key not in fixed}
    settings = Settings(
        method=[runs[0]["method"]],
        solver=resolve("default", options),
        params={name: [case["params"][name]] for name in case["set"]},
        seed=stored["seed"],
    )
    titles, scenario = columns.titles("param_", manifest["parameters"]), {}
    for name in case["scenarios"]["columns"] if "scenarios" in case else ():
        scenario[name] = decoded(runs[0][titles[name]])
    if HASHED.search(str([settings.params, scenario])):
        raise InputError("this run had a function or an object as a parameter; repeat it in Python")
    x0 = np.array([runs[0]["x0"]]) if runs[0]["x0"] else None
    return settings, x0, case["fingerprint"], scenario


def warn_if_changed(problem: Problem, stored: Fingerprint) -> None:
    """Replaying on a mended model is useful, so a change is no error."""
    values = [
        stored.get(f"F {i}") and fingerprint.at_probe(problem, x)
        for i, x in enumerate(probes(problem))
    ]
    if aspect := fingerprint.difference(stored, fingerprint.of(problem, values)):
        print(f"equisweep: the model has changed in its {aspect} since the sweep", file=sys.stderr)
