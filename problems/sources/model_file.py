"""A user's Python file that defines `problem`: a Problem, or a function of parameters."""

import hashlib
import importlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from types import ModuleType
from typing import Any

from problems.errors import InputError
from problems.importers import is_pyomo
from problems.problem import Problem
from problems.sources.folder import working_in
from problems.tracebacks import PACKAGES, describe, is_library

TURN = threading.RLock()  # `sys.path` and `sys.modules` serve all threads, and one model at a time


class Surroundings:
    """The model's folder as the working directory, with its siblings importable, while in use.

    The siblings stay out of `sys.modules` otherwise, so that two models may each have a `data.py`,
    and an edited one is read again by the next `load`. Threads take turns.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.modules: dict[str, ModuleType] = {}
        self.siblings = {p.stem for p in folder.iterdir() if p.suffix in (".py", "")}
        self.own = ""  # the name of the file's own module
        self.active = False

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self.folder,)

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with TURN, working_in(self.folder), nullcontext() if self.active else self._importable():
            yield

    @contextmanager
    def _importable(self) -> Iterator[None]:
        bytecode, self.active = sys.dont_write_bytecode, True
        displaced = self._withdraw()
        sys.modules.update(self.modules)
        sys.path.insert(0, str(self.folder))
        sys.dont_write_bytecode = True  # it would hide an edit made within the same second
        try:
            yield
        finally:
            self.modules = self._withdraw()
            sys.path.remove(str(self.folder))
            sys.modules.update(displaced)
            sys.dont_write_bytecode, self.active = bytecode, False

    def _withdraw(self) -> dict[str, ModuleType]:
        """Take the users' modules that bear our file's or a sibling's name out of `sys.modules`."""
        tops = {
            name
            for name in (self.siblings & sys.modules.keys()) - {"__main__"}
            if not is_library(_location(sys.modules[name]))
        }
        loaded = sys.modules.copy() if tops else {}  # other threads may be importing
        names = [name for name in loaded if name.partition(".")[0] in tops]
        names += [self.own] if self.own in sys.modules else []
        return {name: sys.modules.pop(name) for name in names}


def _unpickled(folder: Path) -> Callable[[], Any]:
    """On another machine the folder may not exist; the pickled model then stands alone."""
    return Surroundings(folder) if folder.is_dir() else nullcontext


def _location(module: ModuleType) -> str | None:
    return getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", ())), None)


def execute(path: Path) -> tuple[ModuleType, Surroundings]:
    """Run a user's file. Raises InputError with their own line."""
    with TURN:
        path = path.resolve()
        importlib.invalidate_caches()
    source, surroundings = path.read_bytes(), Surroundings(path.parent)
    module = ModuleType(f"_model_{hashlib.sha256(os.fsencode(path) + source).hexdigest()[:16]}")
    module.__file__ = str(path)
    surroundings.own = module.__name__
    surroundings.modules[module.__name__] = module  # dataclasses look their module up
    try:
        with surroundings(), blamed(path.name):
            exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    except InputError as error:
        if isinstance(error.__cause__, ImportError | AttributeError):
            _refuse_our_names(
                path, [name for name in PACKAGES if repr(name) in str(error.__cause__)]
            )
        raise
    _refuse_our_names(path, [name for name in PACKAGES if name in surroundings.modules])
    return module, surroundings


def _refuse_our_names(path: Path, imported: list[str]) -> None:
    for name in imported:
        if (sibling := path.with_name(f"{name}.py")).is_file():
            raise InputError(
                f"{path.name} cannot import {sibling}, which has the name of one of equisweep's "
                f"own packages; rename it"
            ) from None


def read(path: Path) -> tuple[Any, Surroundings]:
    """Run the file, and return its `problem`."""
    module, surroundings = execute(path)
    found = getattr(module, "problem", None)
    if not isinstance(found, Problem) and not callable(found) and not is_pyomo(found):
        raise InputError(
            f"{path.name} must define `problem`: a Problem or Pyomo model, or a function"
        )
    return found, surroundings


@contextmanager
def blamed(name: str) -> Iterator[None]:
    """Turn any exception into an InputError of one line."""
    try:
        yield
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot load {name}: {describe(error)}") from error
