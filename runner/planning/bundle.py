"""A model file or a plug-in, together with what it needs, for workers that share no disk.

What it needs is what it opened while we probed it, and what its source names: modules that it
imports, and files that it spells out in a string.
"""

import ast
import io
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib.util import source_from_cache
from pathlib import Path

from problems.errors import InputError
from problems.origins import is_library

MAX_BYTES = 100 * 2**20
# Libraries open these from C, where we cannot see it, so any that lie beside the file travel too.
UNSEEN = (".parquet", ".feather", ".arrow", ".h5", ".hdf5", ".nc", ".db", ".sqlite", ".duckdb")
MAX_UNSEEN_BYTES = 2**22  # each


def pack(main: Path, opened: Iterable[str]) -> tuple[bytes, str]:
    """A zip archive, and the main file's name in it."""
    beside = main.parent.iterdir() if main.suffix == ".py" else ()
    unseen = [path for path in beside if path.suffix in UNSEEN and path.is_file()]
    small = [str(path) for path in unseen if path.stat().st_size <= MAX_UNSEEN_BYTES]
    archive, reach = io.BytesIO(), _reach(main)
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as zipped:
        for path in needed(main, [*opened, *small]):
            zipped.write(path, path.relative_to(reach))
    return archive.getvalue(), main.relative_to(reach).as_posix()


def needed(main: Path, opened: Iterable[str]) -> set[Path]:
    """The main file, and those within its reach that it has opened or that its source names."""
    folder, reach = main.parent, _reach(main)
    pending = [main, *map(_source, opened)]
    files: set[Path] = set()
    size = 0
    while pending:
        path = pending.pop()
        if path in files or not (path == main or _may_travel(path, reach)):
            continue
        files.add(path)
        size += path.stat().st_size
        if size > MAX_BYTES:
            raise InputError(
                f"{main.name} and its files, such as {path.name}, exceed {MAX_BYTES >> 20} MB; "
                f"keep large data outside {reach}, at an absolute path that the workers can read"
            )
        if path.suffix == ".py":
            pending += _named(path, folder)
    return files


def unpack(archive: bytes, folder: Path) -> None:
    with zipfile.ZipFile(io.BytesIO(archive)) as zipped:
        zipped.extractall(folder)


def _reach(main: Path) -> Path:
    """A file may reach one level up, as in ../data, but not into a home or the root folder."""
    folder = main.parent
    return folder if folder.parent in (Path.home(), Path(main.anchor)) else folder.parent


def _source(name: str) -> Path:
    with suppress(ValueError):
        return Path(source_from_cache(name) if name.endswith(".pyc") else name)
    return Path(name)


def _may_travel(path: Path, reach: Path) -> bool:
    if not path.is_relative_to(reach) or ".." in path.parts or is_library(str(path)):
        return False
    return path.is_file() and not any(part[0] == "." for part in path.relative_to(reach).parts)


def _named(source: Path, folder: Path) -> Iterator[Path]:
    """Files that this source may use later on, in a branch that our probes did not reach."""
    try:
        nodes = list(ast.walk(ast.parse(source.read_bytes())))
    except (SyntaxError, ValueError):
        return
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            level, module = getattr(node, "level", 0), getattr(node, "module", None) or ""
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
                        yield from (file for file in path.iterdir() if file.suffix in UNSEEN)
