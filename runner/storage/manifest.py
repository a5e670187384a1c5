"""manifest.json: what a results folder holds, and whether a sweep may add to it."""

import hashlib
import json
import platform
from dataclasses import asdict
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import InputError
from problems.problem import Problem
from runner import __version__
from runner.config import parameters
from runner.planning import fingerprint
from runner.planning.plan import Plan, digest

FORMAT = "equisweep-results"
FORMAT_VERSION = 1
NAME = "manifest.json"
PACKAGES = ("numpy", "scipy", "casadi", "pyarrow", "dask", "distributed", "hydra-core")

Manifest = dict[str, Any]


def read(folder: Path) -> Manifest:
    """Raises ValueError unless this is a results folder in a format that we know."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder")
    try:
        manifest = json.loads((folder / NAME).read_bytes())
    except FileNotFoundError:
        manifest = None
    except ValueError as error:
        raise InputError(f"{folder / NAME} is damaged, or not equisweep's: {error}") from None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise InputError(f"{folder} is not an equisweep results folder")
    found = manifest.get("format_version")
    if not isinstance(found, int) or found > FORMAT_VERSION:
        raise InputError(
            f"{folder} has results format version {found}, and equisweep {__version__} reads "
            f"versions up to {FORMAT_VERSION}; install a newer equisweep"
        )
    return manifest


def describe(plan: Plan) -> tuple[Manifest, dict[str, bytes]]:
    """The manifest of a new folder, and the files of variable names and bounds that it names."""
    settings, files, cases = plan.settings, {}, {}
    for case in plan.cases:
        variables = _variables(case.problem)
        name = f"variables/{digest(variables)}.json"
        files[name] = json.dumps(variables).encode()
        cases[case.key] = {
            "problem": case.model.name,
            "params": case.values,
            "set": list(case.params),
            "source": case.model.origin,
            "n": case.problem.n,
            "unit": float(np.clip(np.median(case.problem.scale), 1e-9, 1)),
            "variables": name,
            "fingerprint": case.fingerprint,
            "planned": dict.fromkeys(settings.method, case.count),
        }
        if case.given is not None:
            cases[case.key]["starts"] = [case.count, _hash(case.given)]
    fixed = {f"solver.{name}": value for name, value in asdict(settings.solver).items()}
    fixed |= {"starts": settings.starts.kind, "starts.spread": settings.starts.spread}
    fixed |= {"seed": settings.seed, "history": settings.history}
    manifest = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "versions": versions(),
        "settings": {
            key: str(value) if value == np.inf else value
            for key, value in parameters.plain(fixed).items()
        },
        "parameters": parameters.kinds([case.values for case in plan.cases]),
        "cases": cases,
    }
    return manifest, files


def extended(old: Manifest, new: Manifest, plan: Plan, folder: Path) -> Manifest:
    """Both plans together. Raises ValueError, naming the difference, if they do not fit."""
    differences = [
        f"{key} was {value} and is now {new['settings'].get(key)}"
        for key, value in old["settings"].items()
        if new["settings"].get(key) != value
    ]
    cases = old["cases"] | new["cases"]
    for case in plan.cases:
        if (key := case.key) not in old["cases"]:
            continue
        before, after = old["cases"][key], new["cases"][key]
        if case.given is not None and "starts" in before:  # a file of starts may only grow
            if _hash(case.given[: before["starts"][0]]) != before["starts"][1]:
                differences.append("the starts in the file have changed")
            before = before | {"starts": after["starts"]}
        if part := fingerprint.difference(before["fingerprint"], after["fingerprint"]):
            differences.append(f"the model {after['problem']} has changed in its {part}")
        planned = before["planned"] | {
            method: max(count, before["planned"].get(method, 0))
            for method, count in after["planned"].items()
        }
        cases[key] = before | {"planned": planned, "source": after["source"]}
    if differences:
        listed = "; ".join(dict.fromkeys(differences))
        raise InputError(f"{folder} holds a different sweep: {listed}. Choose another out=")
    kinds = parameters.kinds([case["params"] for case in cases.values()], old["parameters"])
    return old | {"parameters": kinds, "cases": cases}


def versions() -> dict[str, str]:
    found = {"equisweep": __version__, "python": platform.python_version()}
    for package in PACKAGES:
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            continue
    return found


def _hash(starts: Array) -> str:
    return hashlib.sha256((starts + 0.0).astype("<f8").tobytes()).hexdigest()[:16]


def _variables(problem: Problem) -> dict[str, list[Any]]:
    """Null is an infinite bound, which JSON cannot spell."""
    lower, upper = (
        np.where(np.isfinite(b), b, np.array(None)) for b in (problem.lower, problem.upper)
    )
    return {"names": list(problem.names), "lower": lower.tolist(), "upper": upper.tolist()}
