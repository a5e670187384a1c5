"""The files of a results folder, through PyArrow's file systems.

A file is first written in full as a *draft*, under a random name in a scratch folder. Anyone may
write drafts, but only the holder of the lock renames them. So a reader never sees half a file.
"""

import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
from filelock import FileLock, Timeout
from pyarrow import fs

from problems.errors import InputError
from runner.errors import SweepError
from runner.locations import Location, redacted
from runner.storage.retries import remove_file, replace_file

SCRATCH, LOCK = ".equisweep-tmp", ".equisweep-lock"


class Folder:
    """A folder on a disk. File names are relative to it, with forward slashes."""

    def __init__(self, path: Location) -> None:
        self.path = path  # as the user wrote it
        self.system = fs.LocalFileSystem()
        self.root = Path(path).absolute().as_posix()
        if self.root.encode(errors="replace").decode() != self.root or "\0" in self.root:
            raise InputError(f"the name of the folder {self.root!r} is not valid text")

    def __str__(self) -> str:
        return str(self.path)

    def __reduce__(self) -> tuple[Any, ...]:
        return Folder, (Path(self.root),)

    def address(self, name: str) -> str:
        """Return a file's full name in the file system."""
        return f"{self.root}/{name}" if name else self.root

    def is_file(self, name: str = "") -> bool:
        return bool(self._info(self.address(name)).type == fs.FileType.File)

    def is_folder(self, name: str = "") -> bool:
        return bool(self._info(self.address(name)).type == fs.FileType.Directory)

    def names(self, inside: str = "") -> list[str]:
        """List this folder, or one inside it. One that does not exist is empty."""
        return sorted(info.base_name for info in self._listed(inside))

    def sizes(self, inside: str) -> dict[str, int]:
        """Return the size in bytes of each file in a subfolder, by name."""
        return dict(sorted((i.base_name, i.size) for i in self._listed(inside) if i.is_file))

    def open(self, name: str) -> pa.NativeFile:
        return self.system.open_input_file(self.address(name))

    def read(self, name: str) -> bytes:
        try:
            return self._content(name)
        except OSError as error:
            raise InputError(f"cannot read {self}/{name}: {describe_os_error(error)}") from None

    def delete(self, name: str) -> None:
        with self._writing():
            remove_file(self.address(name))

    @contextmanager
    def drafting(self) -> Iterator[tuple[str, pa.NativeFile]]:
        """Yield the name of a new draft, and a stream that writes it."""
        name = f"{SCRATCH}/{uuid.uuid4().hex}"
        with self._writing():
            with self.system.open_output_stream(self.address(name), compression=None) as file:
                yield name, file
            self._sync(name, os.O_RDWR)

    def draft(self, content: bytes | pa.Buffer) -> str:
        """Write a draft, and return its name."""
        with self.drafting() as (name, file):
            file.write(content)
        return name

    def rename(self, files: Mapping[str, str]) -> None:
        """Rename files, in the order given. `files` maps each new name to the present one."""
        parents = {name.rpartition("/")[0] for name in files}
        with self._writing():
            for parent in parents:
                self._create_folder(parent)
            for name, draft in files.items():
                replace_file(self.address(draft), self.address(name))
            for parent in parents if os.name == "posix" else ():
                self._sync(parent, os.O_RDONLY)

    def publish(self, files: Mapping[str, bytes | pa.Buffer]) -> None:
        """Write files, each of which appears whole or not at all."""
        self.rename({name: self.draft(content) for name, content in files.items()})

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Make the folder if need be, and keep other sweeps out of it."""
        lock = FileLock(self.address(LOCK))
        try:
            self._create_folder("")
            lock.acquire(blocking=False)
            self._create_folder(SCRATCH)
        except Timeout:
            raise InputError(f"{self} is in use by another sweep") from None
        except OSError as error:
            raise InputError(f"cannot write to {self}: {describe_os_error(error)}") from None
        try:
            yield
        finally:
            with suppress(OSError):
                self.system.delete_dir(self.address(SCRATCH))
            lock.release()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise SweepError(f"cannot write to {self}: {describe_os_error(error)}") from None

    def _content(self, name: str) -> bytes:
        with self.open(name) as file:
            return bytes(file.read())

    def _create_folder(self, name: str) -> None:
        self.system.create_dir(self.address(name))

    def _sync(self, name: str, flags: int) -> None:
        """Wait until a file or a folder is on the disk, which Arrow does not do."""
        descriptor = os.open(self.address(name), flags)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

    def _listed(self, inside: str) -> list[fs.FileInfo]:
        if not self.is_folder(inside):
            return []
        return list(self._info(fs.FileSelector(self.address(inside))))

    def _info(self, target: str | fs.FileSelector) -> fs.FileInfo:
        try:
            return self.system.get_file_info(target)
        except OSError as error:
            raise InputError(f"cannot read {self}: {describe_os_error(error)}") from None


def describe_os_error(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno else redacted(str(error))
