"""Comparing a plan with the sweep that a folder holds already.

A plan may add cases, methods, starts and scenarios to a folder. It may not change anything on
which a stored run depends: the shared settings, the models, the methods, or the starts and
scenarios that are there. Otherwise one folder would mix the results of different sweeps.
"""

import hashlib
import json
import math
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
from runner.locations import Location
from runner.planning.plan import Case, Plan, parse_label
from runner.planning.stored_solutions import check_stored_solutions
from runner.storage import fingerprint, manifest
from runner.storage.bucket import folder_at
from runner.storage.keys import Range
from runner.storage.manifest import CaseEntry, Manifest, MethodEntry, ScenariosEntry, Variables
from runner.storage.reader import Reader, existing_sweep
from solvers.options import Options

VALUE_OF_KIND = {"bool": True, "int": 1, "float": 0.5, "text": ""}
RECORDED_PACKAGES = ("numpy", "scipy", "casadi", "pyarrow", "dask", "distributed", "hydra-core")

ASSUMED_ITERATIONS = 30  # of a run, in the estimate of a dry run
# Compressed sizes, as measured on the library.
BYTES_PER_RUN, BYTES_PER_ITERATE, BYTES_PER_NUMBER = 30, 18, 6


@dataclass(frozen=True)
class ResumeState:
    """What a folder holds as a sweep begins, and what the sweep will make of it."""

    plan: Plan  # with the folder's own keys for the cases and options that it has already
    manifest: Manifest  # of the stored sweep and the plan together
    files: dict[str, bytes]  # the names and bounds of the plan's variables, by file name
    finished: list[Range]


def resume_state(plan: Plan, stored: Reader | None) -> ResumeState:
    """Join the plan to the stored sweep, if any. Raises InputError, naming each difference."""
    plan = plan if stored is None else _with_stored_names(plan, stored.manifest)
    new, files = _manifest_of(plan)
    if stored is None:
        return ResumeState(plan, new, files, [])
    old, finished = stored.manifest, stored.finished()
    # A method with no stored run may change: the user may be mending one that would not load.
    used = {parse_label(series.method)[0] for series, _, _ in finished}
    methods = {name: entry for name, entry in old["methods"].items() if name in used}
    # So may a case with no stored run.
    begun = {series.case for series, _, _ in finished}
    replaced = (old["cases"].keys() & new["cases"].keys()) - begun
    old = {**old, "cases": old["cases"] | {key: new["cases"][key] for key in replaced}}
    differences = [
        *_changed_settings(old["settings"], new["settings"], plan.axes),
        *_changed_cases(old, plan),
        *_changed_methods(methods, new["methods"]),
    ]
    if differences:
        listed = "; ".join(dict.fromkeys(differences))
        raise InputError(f"{stored.folder} holds a different sweep: {listed}. Choose another out=")
    check_stored_solutions(plan, stored)

    merged = old.copy()
    merged["axes"] = plan.axes
    merged["cases"] = old["cases"] | {
        key: _extended_entry(old["cases"].get(key, case), case)
        for key, case in new["cases"].items()
    }
    merged["methods"] = old["methods"] | {
        name: {**entry, "files": methods.get(name, entry)["files"] | entry["files"]}
        for name, entry in new["methods"].items()
    }
    merged["parameters"] = _parameter_kinds(merged["cases"], old["parameters"])
    merged["outputs"] = old["outputs"] | {
        name: "list" if old["outputs"].get(name) == "list" else kind
        for name, kind in new["outputs"].items()
    }
    return ResumeState(plan, merged, files, finished)


def _with_stored_names(plan: Plan, old: Manifest) -> Plan:
    """Return the plan with the folder's options and axes, and the folder's key for each case.

    Format 1 knew a parameter that is a function or an object by its name alone, without a hash.
    A case takes such a key if the stored case has the same fingerprint.
    """
    cases, taken = [], set()
    for case in plan.cases:
        named = replace(case, values=case.values | parameters.plain(case.params))
        entry = old["cases"].get(named.key) if named.key not in taken else None
        same = entry and not fingerprint.difference(entry["fingerprint"], case.fingerprint)
        cases.append(named if entry and same and entry["set"] == list(case.params) else case)
        taken.add(cases[-1].key)
    shared = {
        k: v for k, v in manifest.solver_options(old).items() if k in vars(plan.shared_options)
    }
    axes = list(dict.fromkeys([*old["axes"], *plan.axes]))
    return replace(plan, cases=cases, shared_options=Options(**shared), axes=axes)


def _manifest_of(plan: Plan) -> tuple[Manifest, dict[str, bytes]]:
    """Return the manifest of a folder that holds only this plan, and the files that it names."""
    files, cases = {}, {}
    for case in plan.cases:
        variables = _variables(case.problem)
        name = f"variables/{digest(variables)}.json"
        files[name] = json.dumps(variables).encode()
        cases[case.key] = _case_entry(case, name, plan.planned(case))
    versions = {"equisweep": __version__, "python": platform.python_version()}
    described = Manifest(
        format=manifest.FORMAT,
        format_version=manifest.FORMAT_VERSION,
        versions=versions | {package: version(package) for package in RECORDED_PACKAGES},
        settings=manifest.shared_settings(plan.settings),
        parameters=_parameter_kinds(cases, {}),
        outputs={
            name: "list" if np.ndim(value) else "float"
            for case in plan.cases
            for name, value in case.outputs.items()
        },
        axes=plan.axes,
        cases=cases,
        methods=plan.outside_methods,
    )
    return described, files


def _case_entry(case: Case, variables: str, planned: dict[str, int]) -> CaseEntry:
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
    if case.given_starts is not None:
        entry["starts"] = len(case.given_starts), _hash_of_starts(case.given_starts)
    if any((axes := manifest.outputs_entry(case.outputs)).values()):
        entry["outputs"] = axes
    if case.scenarios is not None:
        base = {k: float(v) for k, v in case.outputs.items() if not np.ndim(v) and np.isfinite(v)}
        arrays = {k: v for k, v in case.outputs.items() if np.ndim(v) and np.isfinite(v).any()}
        count = len(case.scenarios.table)
        entry["scenarios"] = ScenariosEntry(
            columns=case.scenarios.kinds,
            count=count,
            each=case.scenarios.starts_each,
            hash=case.scenarios.hash(count),
            base=base,
            base_arrays={name: _finite_or_null(value) for name, value in arrays.items()},
            defaults=parameters.stored_defaults(case.scenarios.table),
        )
    return entry


def _extended_entry(before: CaseEntry, after: CaseEntry) -> CaseEntry:
    """Return a stored case's entry, with the runs that a new plan adds."""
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
        if case.given_starts is not None and "starts" in before:  # a file of starts may only grow
            count, stored = before["starts"]
            if _hash_of_starts(case.given_starts[:count]) != stored:
                yield "the starts in the file have changed"
        if case.scenarios is not None:  # and so may a table of scenarios
            known = before["scenarios"]
            each = case.scenarios.starts_each
            if each != known["each"]:
                yield f"each scenario had {known['each']} starts and now has {each}"
            if case.scenarios.hash(known["count"]) != known["hash"]:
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


def _parameter_kinds(cases: dict[str, CaseEntry], before: dict[str, Any]) -> dict[str, Any]:
    """Return the type of each parameter's column. New names come last, so no column is renamed."""
    values: dict[str, list[Any]] = {name: [] for name in before}
    for case in cases.values():
        varied = case["scenarios"]["columns"] if "scenarios" in case else {}
        for name, value in case["params"].items():
            values.setdefault(name, []).append(
                VALUE_OF_KIND[varied[name]] if name in varied else value
            )
    names = [*before, *sorted(values.keys() - before.keys())]
    return {name: parameters.kind_of(values[name]) for name in names}


def _hash_of_starts(starts: Array) -> str:
    return hashlib.sha256((starts + 0.0).astype("<f8").tobytes()).hexdigest()[:16]


def _variables(problem: Problem) -> Variables:
    lower, upper = _finite_or_null(problem.lower), _finite_or_null(problem.upper)
    return Variables(names=list(problem.names), lower=lower, upper=upper)


def _finite_or_null(values: Array) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.ravel().tolist()]


def dry_run(plan: Plan, folder: Location) -> str:
    """Say what the sweep would do, and about how much disk it would take.

    Writes nothing. Raises InputError if the sweep would be refused.
    """
    state = resume_state(plan, existing_sweep(folder_at(folder)))
    runs = chunks = size = 0
    for case, gap in state.plan.gaps(state.finished):
        vector = BYTES_PER_NUMBER * case.problem.n
        iterate = {"none": 0, "scalars": BYTES_PER_ITERATE, "full": BYTES_PER_ITERATE + vector}
        run = BYTES_PER_RUN + 3 * vector + ASSUMED_ITERATIONS * iterate[gap.history]
        runs += len(gap)
        chunks += math.ceil(len(gap) / plan.batch_size(case))
        size += len(gap) * run
    disk = f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{max(size / 1e6, 0.1):.1f} MB"
    stored = f"{plan.runs - runs:,} runs are stored already; " if runs < plan.runs else ""
    return (
        f"{stored}{runs:,} runs in {chunks:,} chunks, about {disk} on disk "
        f"if a run takes {ASSUMED_ITERATIONS} iterations"
    )
