"""The plan of all that a results folder holds, however many commands it took to fill."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from problems.errors import InputError
from problems.library import ENTRIES
from problems.sources import loading
from runner.analysis.database import Database, identifier
from runner.config.parameters import HASHED, decoded
from runner.config.settings import ScenarioSource, Settings, Starts
from runner.planning import methods
from runner.planning.contenders import Contender, parsed
from runner.planning.parcels import Parcel
from runner.planning.plan import Case, Plan
from runner.planning.survey import Survey
from runner.sandbox.process import Sandbox
from runner.starts.files import StartTable
from runner.storage import columns
from runner.storage.manifest import CaseEntry, solver_options
from solvers.options import resolve


def plan(database: Database, variant: str, given: Settings, files: list[str]) -> Plan:
    """`given` has the cluster and the plug-ins, and `files` are the models that are not ours."""
    manifest = database.manifests[variant]
    stored, shared = manifest["settings"], resolve("default", solver_options(manifest))
    labels = {label: parsed(label) for c in manifest["cases"].values() for label in c["planned"]}
    settings = replace(
        given,
        problem=[],
        method=list(dict.fromkeys(name for name, _ in labels.values())),
        starts=Starts(stored["starts"], spread=stored["starts.spread"]),
        solver=shared,
        seed=stored["seed"],
        history=stored["history"],
    )
    parcels, outside = methods.survey(settings)
    named = {parcel.name: parcel for parcel in parcels}
    contenders = [
        Contender.of(named[name], replace(shared, **own)) for name, own in labels.values()
    ]
    cases, sources = [], {Path(file).stem: file for file in files}
    for name in dict.fromkeys(entry["problem"] for entry in manifest["cases"].values()):
        settings.problem.append(source := sources.get(name, name))
        family = loading.family(source)
        entries = {key: e for key, e in manifest["cases"].items() if e["problem"] == name}
        with closing(Sandbox("runner.planning.probing")) as sandbox:
            survey = Survey(settings, Parcel.of_model(source, family), family, sandbox, None)
            own = [
                _case(survey, settings, _Rows(database, variant, k), e) for k, e in entries.items()
            ]
            cases += survey.packed(own)
    return Plan(settings, cases, parcels, outside, contenders, shared, manifest["axes"])


def lacking(database: Database, files: list[str], known: list[str]) -> list[str]:
    """The keys that must name the files to run. A folder alone never makes us run one."""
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


class _Rows:
    """Of one stored case."""

    def __init__(self, database: Database, variant: str, key: str) -> None:
        self.database, self.key = database, [variant, key]
        self.titles = columns.titles("param_", database.manifests[variant]["parameters"])

    def first_of_each(self, number: str, wanted: list[str], count: int) -> list[tuple[Any, ...]]:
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


def _case(survey: Survey, settings: Settings, rows: _Rows, entry: CaseEntry) -> Case:
    study = entry.get("scenarios")
    scenarios: Any = None
    params = {name: [entry["params"][name]] for name in entry["set"]}
    count = study["each"] if study else max(entry["planned"].values())
    if study and not study["hash"]:
        params |= {name: entry["params"][name] for name in study["columns"]}
        scenarios = "sobol"
    elif study:
        titles = [rows.titles[name] for name in study["columns"]]
        found = rows.first_of_each("scenario_number", ["scenario", *titles], study["count"])
        table = [[name, *map(decoded, values)] for name, *values in found]
        scenarios = [dict(zip(["scenario", *study["columns"]], row, strict=True)) for row in table]
    if HASHED.search(str([params, scenarios])):
        raise InputError(f"{entry['problem']} had functions or objects as parameters; use Python")
    if settings.starts.kind == "file":
        starts = np.array([x0 for (x0,) in rows.first_of_each("start", ["x0"], count)])
        survey.table = StartTable(Path("the stored starts"), starts)
    survey.family = survey.family.knowing(params)
    survey.settings = replace(
        settings,
        params=params,
        starts=replace(settings.starts, count=count),
        scenarios=ScenarioSource(count=study["count"] if study else None),
    )
    (case,) = survey.cases(scenarios)
    return replace(case, planned={k: min(n, case.count) for k, n in entry["planned"].items()})
