"""Plug-ins: a user's Python files that register methods with `@eq.method`."""

import os
from collections.abc import Iterable
from pathlib import Path

from problems.errors import InputError
from problems.sources import model_file
from runner.surroundings import surrounded
from solvers.methods import METHODS


def load(paths: Iterable[str | os.PathLike[str]]) -> dict[str, Path]:
    """Run each file, and return the file of each method that they added or replaced.

    Calling it again runs them again. Raises InputError with the user's own line.
    """
    files: dict[str, Path] = {}
    for name in paths:
        path = Path(os.path.expanduser(name))
        if not os.path.isfile(path):
            raise InputError(f"the plug-in {str(name)!r} does not exist")
        before = dict(METHODS)
        _, surroundings = model_file.execute(path)
        for key in [key for key in METHODS if METHODS[key] is not before.get(key)]:
            METHODS[key], files[key] = surrounded(METHODS[key], surroundings), path.resolve()
    return files
