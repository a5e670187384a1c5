"""Rebuilding the plan of all that a results folder holds, however many commands filled it.

The manifest gives the settings, the cases and the methods. Starts from a file and scenarios from a
table are read back from the stored runs, so the original files are not needed.
"""

from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from problems import loading
from problems.errors import InputError
from problems.library import ENTRIES
from runner.analysis.database import Database, identifier
from runner.config.parameters import HASHED, decoded
from runner.config.settings import ScenarioSource, Settings, StartSource
from runner.planning.inspection import ModelInspector, inspect_methods
from runner.planning.plan import Case, Contender, Plan, parse_label
from runner.starts import StartTable
from runner.storage import columns
from runner.storage.manifest import CaseEntry, solver_options
from solvers.options import resolve


def plan_rerun(database: Database, variant: str, given: Settings, files: list[str]) -> Plan:
    """Return the plan of one folder of the database.

    `given` supplies the cluster and the plug-ins. `files` are the models that are not built in.
    """
    manifest = database.manifests[variant]
    stored = manifest["settings"]
    shared = resolve("default", solver_options(manifest))
    labels = {
        label: parse_label(label) for c in manifest["cases"].values() for label in c["planned"]
    }
    settings = replace(
        given,
        problem=[],
        method=list(dict.fromkeys(name for name, _ in labels.values())),
        starts=StartSource(stored["starts"], spread=stored["starts.spread"]),
        solver=shared,
        seed=stored["seed"],
        history=stored["history"],
    )
    methods, outside = inspect_methods(settings)
    by_name = {method.name: method for method in methods}
    contenders = [
        Contender.of(by_name[name], replace(shared, **own)) for name, own in labels.values()
    ]
    file_of = {Path(file).stem: file for file in files}
    cases = []
    for name in dict.fromkeys(entry["problem"] for entry in manifest["cases"].values()):
        source = file_of.get(name, name)
        settings.problem.append(source)
        with closing(
            ModelInspector(source, loading.load_model(source), settings, None)
        ) as inspector:
            own = [
                _rebuilt_case(inspector, settings, _StoredCase(database, variant, key), entry)
                for key, entry in manifest["cases"].items()
                if entry["problem"] == name
            ]
            cases += inspector.with_files(own)
    return Plan(settings, cases, methods, outside, contenders, shared, manifest["axes"])


def missing_file_keys(database: Database, files: list[str], known: list[str]) -> list[str]:
    """Return the keys, such as problem=m.py, that the user must add to the command.

    A folder may come from anyone, so we never run a file just because its manifest names it.
    `files` are the models that the user has named, and `known` are the registered methods.
    """
    models, plugins = dict[str, None](), dict[str, None]()
    stems = {Path(file).stem for file in files}
    for manifest in database.manifests.values():
        for case in manifest["cases"].values():
            if case["problem"] not in stems and case["source"] not in ENTRIES:
                models[case["source"] or f"{case['problem']}.py"] = None
        for name, entry in manifest["methods"].items():
            if name not in known:
                plugins[entry["source"] or "PLUGIN.py"] = None
    found = {"problem": models, "plugins": plugins}
    return [f"{key}={','.join(names)}" for key, names in found.items() if names]


class _StoredCase:
    """The stored runs of one case."""

    def __init__(self, database: Database, variant: str, key: str) -> None:
        self.database, self.key = database, [variant, key]
        self.titles = columns.titles("param_", database.manifests[variant]["parameters"])

    def first_of_each(self, number: str, wanted: list[str], count: int) -> list[tuple[Any, ...]]:
        """Return the `wanted` columns of one run for each of the `count` values of `number`."""
        rows = self.database.execute(
            f"""SELECT DISTINCT ON ({number}) {", ".join(map(identifier, wanted))} FROM runs
            WHERE variant = ? AND case_id = ? ORDER BY {number}, n DESC""",
            self.key,
        ).fetchall()
        if len(rows) < count:
            raise InputError(
                f"{self.key[0]} is unfinished, so it lacks some of its inputs; resume it"
            )
        return rows


def _rebuilt_case(
    inspector: ModelInspector, settings: Settings, stored: _StoredCase, entry: CaseEntry
) -> Case:
    """Inspect the model with the parameters, starts and scenarios of a stored case."""
    varied = entry.get("scenarios")
    scenarios: Any = None
    params = {name: [entry["params"][name]] for name in entry["set"]}
    count = varied["each"] if varied else max(entry["planned"].values())
    if varied and not varied["hash"]:
        params |= {name: entry["params"][name] for name in varied["columns"]}
        scenarios = "sobol"
    elif varied:
        titles = [stored.titles[name] for name in varied["columns"]]
        found = stored.first_of_each("scenario_number", ["scenario", *titles], varied["count"])
        table = [[name, *map(decoded, values)] for name, *values in found]
        scenarios = [dict(zip(["scenario", *varied["columns"]], row, strict=True)) for row in table]
    if HASHED.search(str([params, scenarios])):
        raise InputError(f"{entry['problem']} had functions or objects as parameters; use Python")
    if settings.starts.kind == "file":
        starts = np.array([x0 for (x0,) in stored.first_of_each("start", ["x0"], count)])
        inspector.start_table = StartTable(Path("the stored starts"), starts)
    inspector.model = inspector.model.with_pyomo_params(params)
    inspector.settings = replace(
        settings,
        params=params,
        starts=replace(settings.starts, count=count),
        scenarios=ScenarioSource(count=varied["count"] if varied else None),
    )
    (case,) = inspector.cases(scenarios)
    return replace(case, planned={k: min(n, case.count) for k, n in entry["planned"].items()})
