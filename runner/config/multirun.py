"""Hydra's -m: one sweep for each combination of comma-separated values."""

import hashlib
import math
import re
from itertools import product

from problems.errors import InputError
from runner.config import syntax, values

MAX_SWEEPS = 100_000


def sweeps(given: dict[str, str]) -> dict[str, dict[str, str]]:
    """The arguments of each sweep, by the name of its subfolder."""
    axes = {key: _axis(key, text) for key, text in given.items()}
    if (count := math.prod(map(len, axes.values()))) > MAX_SWEEPS:
        raise InputError(f"-m would run {count:,} sweeps; the limit is {MAX_SWEEPS:,}")
    found: dict[str, dict[str, str]] = {}
    for chosen in product(*axes.values()):
        sweep = dict(zip(given, chosen, strict=True))
        label = "_".join(f"{key}-{sweep[key]}" for key in sweep if len(axes[key]) > 1) or "job"
        # No "=" in the name: DuckDB would take the folder for a partition and overwrite a column.
        name = re.sub(r"[^\w.+-]+", "-", label).strip("-")[:120]
        if name in found and found[name] != sweep:
            name += "-" + hashlib.sha256(label.encode()).hexdigest()[:8]
        found[name] = sweep
    return found


def _axis(key: str, text: str) -> list[str]:
    if key == "out" or syntax.is_file(text):
        return [text]
    if key in (*syntax.PATH_KEYS, *syntax.NAME_KEYS, "scenarios") or not re.match(r"\w+\(", text):
        return syntax.split(text)
    found = values.expanded(values.read(key, text))
    if found == []:
        raise InputError(f"{key}={text} has no values")
    return [repr(value) for value in found] if isinstance(found, list) else [text]
