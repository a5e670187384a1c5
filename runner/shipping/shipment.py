"""Packing a model or a method for a worker that shares no disk with us, and unpacking it there.

There are three ways to travel:

- What equisweep has built in travels as its name.
- A model file or a plug-in travels as a zip archive, with the files that it needs. Those are the
  files that it opened while it was inspected, and the files that its source names, either as an
  import or in a string.
- An object from the calling script travels as a cloudpickle.
"""

import ast
import io
import pickle
import sys
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib.util import source_from_cache
from os import PathLike, fspath
from pathlib import Path
from typing import Any, Literal

from problems import loading
from problems.errors import InputError
from problems.library import ENTRIES
from problems.parametric_model import ParametricModel
from problems.problem import Problem
from problems.tracebacks import is_library
from runner.config import parameters
from runner.config.settings import load_plugins
from runner.shipping import child
from solvers.methods.method import Method
from solvers.methods.registry import named

MAX_ARCHIVE_BYTES = 100 * 2**20  # before compression; the scheduler and each worker hold a copy
# Libraries open these from C, where we cannot see it, so small ones beside the model travel too.
DATA_SUFFIXES = (
    ".parquet",
    ".feather",
    ".arrow",
    ".h5",
    ".hdf5",
    ".nc",
    ".db",
    ".sqlite",
    ".duckdb",
)
MAX_DATA_BYTES = 4 * 2**20  # for each such file
LOAD_SECONDS = 120.0  # a plug-in that takes longer to load is taken to hang


@dataclass(frozen=True)
class Shipment:
    """A model or a method, in a form that can be pickled and opened in another process.

    The kind "file" is only a path, so it serves on this machine alone. `with_files` turns it into
    an "archive", which serves anywhere.
    """

    name: str
    kind: Literal["library", "file", "archive", "pickle"]
    origin: str = ""  # the built-in name, or the path of the file
    main_file: str = ""  # the name of that file within the archive
    content: bytes = b""  # the archive or the pickle

    @staticmethod
    def of_model(source: Any, model: ParametricModel) -> "Shipment":
        """Pack `model`, which was loaded from `source`: a library name, a path or an object."""
        if not isinstance(source, str | PathLike):
            return Shipment.of_object(model.name, model, "a model file")
        if fspath(source) in ENTRIES:
            return Shipment(model.name, "library", model.name)
        return Shipment(model.name, "file", str(Path(source).expanduser().resolve()))

    @staticmethod
    def of_object(name: str, value: Any, alternative: str) -> "Shipment":
        """Pickle `value`. If that fails, the error advises putting it in `alternative`."""
        try:
            return Shipment(name, "pickle", content=_pickle_with_user_modules(value))
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            raise InputError(
                f"{name} cannot be sent to the workers ({error}); put it in {alternative}"
            ) from None

    def with_files(self, opened: Iterable[str]) -> "Shipment":
        """Archive a file with all that it needs, so that later edits do not reach the sweep."""
        if self.kind != "file":
            return self
        main = Path(self.origin)
        root, archive = _archive_root(main), io.BytesIO()
        with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as zipped:
            for path in needed_files(main, [*opened, *_data_files_beside(main)]):
                zipped.write(path, path.relative_to(root))
        main_file = main.relative_to(root).as_posix()
        return replace(self, kind="archive", main_file=main_file, content=archive.getvalue())


# Packing objects


def pickle_parameters(value: Any) -> bytes:
    """Pickle the values of parameters, with the code of any function or object among them."""
    objects: list[Any] = []

    def note(found: Any) -> str:
        objects.append(found)
        return ""

    parameters.plain(value, note)
    if objects:
        return Shipment.of_object("a parameter", value, "the model").content
    return pickle.dumps(value)


def _pickle_with_user_modules(value: Any) -> bytes:
    """Pickle the code of the user's own modules too, since a worker cannot import them."""
    import cloudpickle

    registered = cloudpickle.list_registry_pickle_by_value()
    modules = []
    for name, module in sys.modules.copy().items():
        file = str(getattr(module, "__dict__", {}).get("__file__"))
        is_users = file.endswith(".py") and not is_library(file)
        if is_users and module.__name__ == name and name not in registered:
            modules.append(module)
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        return bytes(cloudpickle.dumps(value))
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


# Packing files


def needed_files(main: Path, opened: Iterable[str]) -> set[Path]:
    """Return `main`, the files that it has opened, and the files that any of their sources name.

    Installed packages, hidden files and files outside the archive's root are left out.
    """
    root = _archive_root(main)
    pending = [main, *map(_source_of, opened)]
    files: set[Path] = set()
    size = 0
    while pending:
        path = pending.pop()
        if path in files or not (path == main or _may_travel(path, root)):
            continue
        files.add(path)
        size += path.stat().st_size
        if size > MAX_ARCHIVE_BYTES:
            raise InputError(
                f"{main.name} and its files, such as {path.name}, exceed "
                f"{MAX_ARCHIVE_BYTES >> 20} MB; keep large data outside {root}, at an absolute "
                f"path that the workers can read"
            )
        if path.suffix == ".py":
            pending += _files_named_in(path, main.parent)
    return files


def _archive_root(main: Path) -> Path:
    """A model may use files one level up, as in ../data, unless that is a home or root folder."""
    folder = main.parent
    return folder if folder.parent in (Path.home(), Path(main.anchor)) else folder.parent


def _data_files_beside(main: Path) -> list[str]:
    if main.suffix != ".py":
        return []
    return [
        str(path)
        for path in main.parent.iterdir()
        if path.suffix in DATA_SUFFIXES and path.is_file() and path.stat().st_size <= MAX_DATA_BYTES
    ]


def _source_of(name: str) -> Path:
    """An import may open only the cached bytecode, but it is the source that must travel."""
    with suppress(ValueError):
        return Path(source_from_cache(name) if name.endswith(".pyc") else name)
    return Path(name)


def _may_travel(path: Path, root: Path) -> bool:
    if not path.is_relative_to(root) or ".." in path.parts or is_library(str(path)):
        return False
    hidden = any(part.startswith(".") for part in path.relative_to(root).parts)
    return path.is_file() and not hidden


def _files_named_in(source: Path, folder: Path) -> Iterator[Path]:
    """Yield paths that `source` may use in a branch that inspection did not reach.

    `folder` is that of the main file. Not all of the paths exist.
    """
    try:
        nodes = list(ast.walk(ast.parse(source.read_bytes())))
    except (SyntaxError, ValueError):
        return
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            level = getattr(node, "level", 0)
            module = getattr(node, "module", None) or ""
            for alias in node.names:
                path = source.parents[level - 1] if level else folder
                for part in filter(None, f"{module}.{alias.name}".split(".")):
                    path /= part
                    yield from (path.with_name(part + ".py"), path / "__init__.py")
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            with suppress(OSError, ValueError):  # most strings are no file names
                for path in {folder / node.value, source.parent / node.value}:
                    if path.is_file():
                        yield path
                    elif path.is_dir() and path.is_relative_to(folder) and path != folder:
                        yield from (file for file in path.iterdir() if file.suffix in DATA_SUFFIXES)


# Unpacking, in a sandbox. A sandbox serves one sweep, so each name means one thing there.

_extracted: dict[tuple[str, bytes], Path] = {}
_models: dict[str, ParametricModel] = {}
_methods: dict[str, Method] = {}
_last_problem: dict[tuple[str, bytes], Problem] = {}


def unpack_model(shipment: Shipment) -> ParametricModel:
    """Return the model, which is loaded once in each process."""
    if shipment.name not in _models:
        if shipment.kind == "pickle":
            _models[shipment.name] = pickle.loads(shipment.content)
        else:
            _models[shipment.name] = loading.load_model(_local_source(shipment))
    return _models[shipment.name]


def unpack_problem(shipment: Shipment, params: bytes) -> Problem:
    """Return the model's problem for these pickled parameters. Only the last one is cached."""
    key = shipment.name, params
    if key not in _last_problem:
        _last_problem.clear()
        _last_problem[key] = unpack_model(shipment).build(pickle.loads(params))
    return _last_problem[key]


def unpack_method(shipment: Shipment) -> Method:
    """Return the method, which is loaded once in each process."""
    if shipment.name not in _methods:
        with child.time_limit(LOAD_SECONDS):
            if shipment.kind in ("file", "archive"):
                load_plugins([_local_source(shipment)])
            if shipment.kind == "pickle":
                _methods[shipment.name] = pickle.loads(shipment.content)
            else:
                _methods[shipment.name] = named(shipment.name)
    return _methods[shipment.name]


def forget_models() -> None:
    """Have each model loaded anew when it is next unpacked."""
    _models.clear()
    _last_problem.clear()


def _local_source(shipment: Shipment) -> str:
    """Return the library name, or a path on this machine. An archive is extracted once."""
    if shipment.kind != "archive":
        return shipment.origin
    key = shipment.origin, shipment.content
    if key not in _extracted:
        _extracted[key] = Path(tempfile.mkdtemp(dir=child.scratch))
        with zipfile.ZipFile(io.BytesIO(shipment.content)) as zipped:
            zipped.extractall(_extracted[key])
    return str(_extracted[key] / shipment.main_file)
