"""Running a user's Python file, be it a model or a plug-in, in the directory where it lies.

Such a file may open the data and import the modules that lie beside it, its *siblings*. The working
directory, `sys.path` and `sys.modules` belong to the whole process, so they are changed under one
lock, and put back afterwards:

- While the file's code runs, the working directory is the file's own.
- While the file is loaded, or builds a problem, its siblings can be imported. At other times they
  stay out of `sys.modules`, so that two models may each have a `data.py`, and so that the next
  `load` reads an edited sibling again.

A solve leaves `sys.path` and `sys.modules` alone, unless F may itself import a sibling.
"""

import hashlib
import importlib
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, chdir, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from problems.arrays import Array
from problems.errors import InputError
from problems.tracebacks import PACKAGES, describe, is_library

_LOCK = threading.RLock()

# A line that may import when a function is called: an import anywhere but at the left margin, or a
# use of pickle, which imports the modules of classes. A false match costs only a little time.
_LATE_IMPORT = re.compile(
    rb"^(?!import |from ).*(\bimport\b|import_module|__import__|pickle)", re.MULTILINE
)


class ModelDirectory:
    """The directory of one model file or plug-in, and the siblings that the file has imported."""

    def __init__(self, path: Path, imports_late: bool = True) -> None:
        self.path = path
        self.imports_late = imports_late  # whether the file's functions may import when called
        self.modules: dict[str, ModuleType] = {}  # kept here while they are out of `sys.modules`
        self.main_module = ""  # the name of the file's own module
        self._siblings = {entry.stem for entry in path.iterdir() if entry.suffix in (".py", "")}
        self._is_importable = False

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self.path, self.imports_late)

    def __call__(self) -> AbstractContextManager[None]:
        """Return the context in which the file's functions, such as F, are called."""
        return self.importable() if self.imports_late else working_in(self.path)

    @contextmanager
    def importable(self) -> Iterator[None]:
        """Work in the directory, with the siblings importable. Such contexts may be nested."""
        with working_in(self.path), nullcontext() if self._is_importable else self._swapped():
            yield

    def hosted(self, method: Callable[[Any, Array], Any]) -> Callable[[Any, Array], Any]:
        """Wrap a plug-in's `method(problem, x0)`, so that it runs in this directory.

        The problem's F and Jacobian go back to the model's own directory for each call.
        """
        return partial(self._call_method, method)

    def _call_method(self, method: Callable[[Any, Array], Any], problem: Any, x0: Array) -> Any:
        with _LOCK:
            guest = _ProblemElsewhere(problem, Path.cwd())
            with self():
                return method(guest, x0)

    @contextmanager
    def _swapped(self) -> Iterator[None]:
        displaced = self._withdraw()
        sys.modules.update(self.modules)
        sys.path.insert(0, str(self.path))
        dont_write_bytecode = sys.dont_write_bytecode
        sys.dont_write_bytecode = True  # cached bytecode would hide an edit in the same second
        self._is_importable = True
        try:
            yield
        finally:
            self._is_importable = False
            sys.dont_write_bytecode = dont_write_bytecode
            sys.path.remove(str(self.path))
            self.modules = self._withdraw()
            sys.modules.update(displaced)

    def _withdraw(self) -> dict[str, ModuleType]:
        """Take from `sys.modules`, and return, the file's module and those named like a sibling.

        Installed libraries stay where they are, whatever their names.
        """
        packages = {
            name
            for name in (self._siblings & sys.modules.keys()) - {"__main__"}
            if not is_library(_location(sys.modules[name]))
        }
        loaded = sys.modules.copy() if packages else {}  # a copy, as other threads may be importing
        names = [name for name in loaded if name.partition(".")[0] in packages]
        if self.main_module in sys.modules:
            names.append(self.main_module)
        return {name: sys.modules.pop(name) for name in names}


def _unpickled(path: Path, imports_late: bool = True) -> Callable[[], Any]:
    """On another machine the directory may not exist. The pickled model then runs without it."""
    return ModelDirectory(path, imports_late) if path.is_dir() else nullcontext


def _location(module: ModuleType) -> str | None:
    return getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", ())), None)


class _ProblemElsewhere:
    """The problem as a plug-in sees it, with an F and a Jacobian that run in another directory."""

    def __init__(self, problem: Any, path: Path) -> None:
        self._problem = problem
        self.F = working_in(path)(problem.F)
        self.jacobian = working_in(path)(problem.jacobian)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_problem"), name)


@contextmanager
def working_in(path: Path) -> Iterator[None]:
    """Make `path` the working directory of the process. Threads take turns."""
    with _LOCK, nullcontext() if os.fspath(path) == os.getcwd() else chdir(path):
        yield


def absolute(path: Path) -> Path:
    """Make a path absolute, at a moment when no other thread is in a model's directory."""
    with _LOCK:
        return path.absolute()


def run_file(path: Path) -> tuple[ModuleType, ModelDirectory]:
    """Run a user's file as a new module. Raises InputError, which quotes the line that failed."""
    path = absolute(path).resolve()
    source, directory = path.read_bytes(), ModelDirectory(path.parent)
    module = ModuleType(f"_model_{hashlib.sha256(os.fsencode(path) + source).hexdigest()[:16]}")
    module.__file__ = str(path)
    directory.main_module = module.__name__
    directory.modules[module.__name__] = module  # dataclasses look their module up by name
    try:
        with directory.importable():
            importlib.invalidate_caches()  # or a sibling that was just written might be missed
            exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        if isinstance(error, ImportError | AttributeError):
            _refuse_our_names(path, [name for name in PACKAGES if repr(name) in str(error)])
        raise InputError(f"cannot load {path.name}: {describe(error)}") from error
    _refuse_our_names(path, [name for name in PACKAGES if name in directory.modules])
    directory.imports_late = any(map(_may_import_late, directory.modules.values()))
    return module, directory


def _may_import_late(module: ModuleType) -> bool:
    file = getattr(module, "__file__", None)
    if file is None:  # a folder with no __init__.py
        return False
    if not file.endswith(".py") or not os.path.isfile(file):  # there is no source to look at
        return True
    return _LATE_IMPORT.search(Path(file).read_bytes()) is not None


def _refuse_our_names(path: Path, imported: list[str]) -> None:
    """Explain the clash, if the file meant a sibling such as `solvers.py` and got our package."""
    for name in imported:
        sibling = path.with_name(f"{name}.py")
        if sibling.is_file():
            raise InputError(
                f"{path.name} cannot import {sibling}, which has the name of one of equisweep's "
                f"own packages; rename it"
            ) from None
