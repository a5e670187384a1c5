"""The files of a results folder, through PyArrow's file systems. Only this module touches them."""

import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import pyarrow as pa
from filelock import FileLock, Timeout
from pyarrow import fs

from problems.errors import InputError
from runner.errors import SweepError

SCRATCH, LOCK = ".equisweep-tmp", ".equisweep-lock"


class Folder:
    """Names are relative to the folder, with forward slashes."""

    def __init__(self, path: Path) -> None:
        self.path = path  # as the user wrote it
        self.system, self.root = fs.LocalFileSystem(), path.absolute().as_posix()
        if self.root.encode(errors="replace").decode() != self.root or "\0" in self.root:
            raise InputError(f"the name of the folder {self.root!r} is not valid text")

    def __str__(self) -> str:
        return str(self.path)

    def address(self, name: str) -> str:
        return f"{self.root}/{name}" if name else self.root

    def is_file(self, name: str = "") -> bool:
        return bool(self._info(self.address(name)).type == fs.FileType.File)

    def is_folder(self, name: str = "") -> bool:
        return bool(self._info(self.address(name)).type == fs.FileType.Directory)

    def names(self, inside: str = "") -> list[str]:
        """What this folder, or one inside it, holds; nothing if it does not exist."""
        if not self.is_folder(inside):
            return []
        return sorted(info.base_name for info in self._info(fs.FileSelector(self.address(inside))))

    def open(self, name: str) -> pa.NativeFile:
        return self.system.open_input_file(self.address(name))

    def read(self, name: str) -> bytes:
        try:
            with self.open(name) as file:
                return bytes(file.read())
        except OSError as error:
            raise InputError(f"cannot read {self.path / name}: {_reason(error)}") from None

    def delete(self, name: str) -> None:
        self.system.delete_file(self.address(name))

    def publish(self, files: Mapping[str, bytes | pa.Buffer]) -> None:
        """Write every file in full, and only then give each its name, in order."""
        drafts = {name: self.address(f"{SCRATCH}/{uuid.uuid4().hex}") for name in files}
        homes = {name: self.address(name.rpartition("/")[0]) for name in files}
        try:
            self.system.create_dir(self.address(SCRATCH))
            for name, content in files.items():
                with self.system.open_output_stream(drafts[name], compression=None) as file:
                    file.write(content)
                _sync(drafts[name], os.O_RDWR)
                self.system.create_dir(homes[name])
            for name, draft in drafts.items():
                self.system.move(draft, self.address(name))
            for home in homes.values() if os.name == "posix" else ():
                _sync(home, os.O_RDONLY)
        except OSError as error:
            raise SweepError(f"cannot write to {self}: {_reason(error)}") from None

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Make the folder if need be, and keep other sweeps out of it."""
        lock = FileLock(self.address(LOCK))
        try:
            self.system.create_dir(self.root)
            lock.acquire(blocking=False)
        except Timeout:
            raise InputError(f"{self} is in use by another sweep") from None
        except OSError as error:
            raise InputError(f"cannot write to {self}: {_reason(error)}") from None
        try:
            yield
        finally:
            with suppress(OSError):
                self.system.delete_dir(self.address(SCRATCH))
            lock.release()

    def _info(self, target: str | fs.FileSelector) -> fs.FileInfo:
        try:
            return self.system.get_file_info(target)
        except OSError as error:
            raise InputError(f"cannot read {self}: {_reason(error)}") from None


def _reason(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno else str(error)


def _sync(path: str, flags: int) -> None:
    """Arrow closes a file without waiting for the disk."""
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
