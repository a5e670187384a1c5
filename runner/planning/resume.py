"""A plan as a manifest, and whether it may add to the sweep that a folder holds."""

import hashlib
import json
import platform
from collections.abc import Iterator
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import InputError
from problems.problem import Problem
from runner import __version__
from runner.config import parameters
from runner.config.hashes import digest
from runner.planning.contenders import parsed
from runner.planning.plan import Case, Plan
from runner.storage import fingerprint, manifest
from runner.storage.keys import Range
from runner.storage.manifest import CaseEntry, Manifest, MethodEntry, StudyEntry, Variables
from runner.storage.reader import Reader
from solvers.options import Options

EXAMPLES = {"bool": True, "int": 1, "float": 0.5, "text": ""}
PACKAGES = ("numpy", "scipy", "casadi", "pyarrow", "dask", "distributed", "hydra-core")


@dataclass(frozen=True)
class Outset:
    """What a folder holds as a sweep sets out."""

    plan: Plan  # with the stored sweep's names for what both have
    manifest: Manifest  # of the stored sweep and the plan together
    files: dict[str, bytes]  # of the plan's variable names and bounds
    finished: list[Range]


def outset(plan: Plan, stored: Reader | None) -> Outset:
    """Raises InputError, naming each difference, if the plan does not fit the stored sweep."""
    plan = plan if stored is None else _adopting(plan, stored.manifest)
    new, files = _described(plan)
    if stored is None:
        return Outset(plan, new, files, [])
    old, finished = stored.manifest, stored.finished()
    # A method with no stored run may change: the user may be mending one that would not load.
    used = {parsed(series.method)[0] for series, _, _ in finished}
    methods = {name: entry for name, entry in old["methods"].items() if name in used}
    # So may a case.
    begun = {series.case for series, _, _ in finished}
    old = {
        **old,
        "cases": {k: c if k in begun else new["cases"].get(k, c) for k, c in old["cases"].items()},
    }
    differences = [
        *_changed_settings(old["settings"], new["settings"], plan.axes),
        *_changed_cases(old, plan),
        *_changed_methods(methods, new["methods"]),
    ]
    if differences:
        listed = "; ".join(dict.fromkeys(differences))
        raise InputError(f"{stored.folder} holds a different sweep: {listed}. Choose another out=")

    merged = old.copy()
    merged["axes"] = plan.axes
    merged["cases"] = old["cases"] | {
        key: _extended(old["cases"].get(key, case), case) for key, case in new["cases"].items()
    }
    merged["methods"] = old["methods"] | {
        name: {**entry, "files": methods.get(name, entry)["files"] | entry["files"]}
        for name, entry in new["methods"].items()
    }
    merged["parameters"] = _kinds(merged["cases"], old["parameters"])
    merged["outputs"] = old["outputs"] | {
        name: "list" if old["outputs"].get(name) == "list" else kind
        for name, kind in new["outputs"].items()
    }
    return Outset(plan, merged, files, finished)


def _adopting(plan: Plan, old: Manifest) -> Plan:
    """With the folder's options and axes, and its key for each case.

    Format 1 knew a function or an object by its name alone.
    """
    cases, taken = [], set()
    for case in plan.cases:
        named = replace(case, values=case.values | parameters.plain(case.params))
        entry = old["cases"].get(named.key) if named.key not in taken else None
        same = entry and not fingerprint.difference(entry["fingerprint"], case.fingerprint)
        cases.append(named if entry and same and entry["set"] == list(case.params) else case)
        taken.add(cases[-1].key)
    shared = {k: v for k, v in manifest.solver_options(old).items() if k in vars(plan.shared)}
    axes = list(dict.fromkeys([*old["axes"], *plan.axes]))
    return replace(plan, cases=cases, shared=Options(**shared), axes=axes)


def _described(plan: Plan) -> tuple[Manifest, dict[str, bytes]]:
    files, cases = {}, {}
    for case in plan.cases:
        variables = _variables(case.problem)
        name = f"variables/{digest(variables)}.json"
        files[name] = json.dumps(variables).encode()
        cases[case.key] = _entry(case, name, plan.planned(case))
    versions = {"equisweep": __version__, "python": platform.python_version()}
    described = Manifest(
        format=manifest.FORMAT,
        format_version=manifest.FORMAT_VERSION,
        versions=versions | {package: version(package) for package in PACKAGES},
        settings=manifest.shared_settings(plan.settings),
        parameters=_kinds(cases, {}),
        outputs={
            name: "list" if np.ndim(value) else "float"
            for case in plan.cases
            for name, value in case.outputs.items()
        },
        axes=plan.axes,
        cases=cases,
        methods=plan.outside,
    )
    return described, files


def _entry(case: Case, variables: str, planned: dict[str, int]) -> CaseEntry:
    entry = CaseEntry(
        problem=case.model.name,
        params=case.values,
        set=list(case.params),
        source=case.model.origin,
        n=case.problem.n,
        unit=float(np.clip(np.median(case.problem.scale), 1e-9, 1)),
        variables=variables,
        fingerprint=case.fingerprint,
        planned=planned,
    )
    if case.given is not None:
        entry["starts"] = len(case.given), _hash(case.given)
    if (study := case.study) is not None:
        base = {k: float(v) for k, v in case.outputs.items() if not np.ndim(v) and np.isfinite(v)}
        count = len(study.table)
        entry["scenarios"] = StudyEntry(
            columns=study.kinds, count=count, each=study.each, hash=study.hash(count), base=base
        )
    return entry


def _extended(before: CaseEntry, after: CaseEntry) -> CaseEntry:
    entry = before.copy()
    entry["source"] = after["source"]
    entry["planned"] = before["planned"] | {
        method: max(count, before["planned"].get(method, 0))
        for method, count in after["planned"].items()
    }
    if "starts" in after:
        entry["starts"] = after["starts"]
    if "scenarios" in after and after["scenarios"]["count"] > before["scenarios"]["count"]:
        entry["scenarios"] = after["scenarios"]
    return entry


def _changed_settings(old: dict[str, Any], new: dict[str, Any], axes: list[str]) -> Iterator[str]:
    for key in old | new:
        if old.get(key) != new.get(key) and key.removeprefix("solver.") not in axes:
            yield f"{key} was {old.get(key)} and is now {new.get(key)}"


def _changed_cases(old: Manifest, plan: Plan) -> Iterator[str]:
    for case in plan.cases:
        if (before := old["cases"].get(case.key)) is None:
            continue
        if case.given is not None and "starts" in before:  # a file of starts may only grow
            count, stored = before["starts"]
            if _hash(case.given[:count]) != stored:
                yield "the starts in the file have changed"
        if case.study is not None:  # and so may a table of scenarios
            known = before["scenarios"]
            if case.study.each != known["each"]:
                yield f"each scenario had {known['each']} starts and now has {case.study.each}"
            if case.study.hash(known["count"]) != known["hash"]:
                yield "the scenarios in the table have changed"
        if aspect := fingerprint.difference(before["fingerprint"], case.fingerprint):
            yield f"the model {case.model.name} has changed in its {aspect}"


def _changed_methods(old: dict[str, MethodEntry], new: dict[str, MethodEntry]) -> Iterator[str]:
    for name in sorted(old.keys() & new.keys()):
        before, after = old[name], new[name]
        plugin = Path(after["source"]).name
        if before["code"] != after["code"]:
            yield f"the method {name} has changed in {plugin or 'its function'}"
        for file, content in after["files"].items():
            if before["files"].get(file, content) != content:
                yield f"the method {name} has changed in {file}, which {plugin} uses"


def _kinds(cases: dict[str, CaseEntry], before: dict[str, Any]) -> dict[str, Any]:
    """New names come last, so that no column is renamed."""
    values: dict[str, list[Any]] = {name: [] for name in before}
    for case in cases.values():
        varied = case["scenarios"]["columns"] if "scenarios" in case else {}
        for name, value in case["params"].items():
            values.setdefault(name, []).append(EXAMPLES[varied[name]] if name in varied else value)
    names = [*before, *sorted(values.keys() - before.keys())]
    return {name: parameters.kind_of(values[name]) for name in names}


def _hash(starts: Array) -> str:
    return hashlib.sha256((starts + 0.0).astype("<f8").tobytes()).hexdigest()[:16]


def _variables(problem: Problem) -> Variables:
    lower, upper = (
        np.where(np.isfinite(b), b, np.array(None)) for b in (problem.lower, problem.upper)
    )
    return Variables(names=list(problem.names), lower=lower.tolist(), upper=upper.tolist())
