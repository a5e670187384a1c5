"""A results folder in an object store, which has no rename and no lock.

An object appears whole or not at all, so a copy within the store serves as a rename. The lock is a
lease: an object that its holder keeps rewriting. One that stays the same for a while belongs to a
dead sweep, which needs no clock to tell. A holder that finds its lease gone stops.
"""

import os
import threading
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from typing import Any

from pyarrow import fs

from problems.errors import InputError
from runner.errors import SweepError
from runner.locations import Location
from runner.storage.folder import LOCK, SCRATCH, Folder, describe_os_error

RENEWAL = 2.0  # seconds between two writes of a lease
EXPIRY = 8.0  # seconds for which a dead sweep's lease stays the same before we remove it


def folder_at(path: Location) -> Folder:
    """Return the folder at a Path, or at an s3:// address."""
    if not isinstance(path, str):
        return Folder(path)
    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    return Bucket(path, endpoint or None, region or None)


class Bucket(Folder):
    """A folder in an object store. Its pickle holds no keys: each process finds its own."""

    def __init__(self, path: str, endpoint: str | None, region: str | None) -> None:
        self.path = path
        self.root = path.removeprefix("s3://")
        self.bucket = self.root.partition("/")[0]
        self.endpoint = endpoint
        self.lease = ""  # its name, while we hold the lock
        try:
            self.region = region or (None if endpoint else fs.resolve_s3_region(self.bucket))
        except OSError as error:
            raise InputError(f"cannot reach {path}: {describe_os_error(error)}") from None
        self.system = fs.S3FileSystem(
            endpoint_override=endpoint, region=self.region, allow_delayed_open=True
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Bucket, (self.path, self.endpoint, self.region)

    def rename(self, files: Mapping[str, str]) -> None:
        with self._writing():
            if self.lease and not self._holds_lease():
                raise SweepError(f"another sweep has taken over {self}")
        super().rename(files)

    @contextmanager
    def locked(self) -> Iterator[None]:
        if self._info(self.bucket).type == fs.FileType.NotFound:
            raise InputError(f"the bucket {self.bucket} does not exist")
        self.lease = f"{LOCK}/{uuid.uuid4().hex}"
        done = threading.Event()
        try:
            self._renew(0)
        except OSError as error:
            raise InputError(f"cannot write to {self}: {describe_os_error(error)}") from None
        keeper = threading.Thread(target=self._keep_renewing, args=(done,), daemon=True)
        keeper.start()
        try:
            self._wait_for_other_leases()
            try:
                yield
            finally:
                with suppress(OSError):
                    if self._holds_lease():
                        self.system.delete_dir(self.address(SCRATCH))
        finally:
            done.set()
            keeper.join()
            with suppress(SweepError):
                self.delete(self.lease)
            self.lease = ""

    def _wait_for_other_leases(self) -> None:
        """Remove the leases of dead sweeps, or raise InputError if one is still being renewed.

        Our own lease is written first, so of two sweeps at least one sees the other.
        """
        first = others = self._other_leases()
        deadline = time.monotonic() + EXPIRY
        while others and time.monotonic() < deadline:
            time.sleep(RENEWAL / 4)
            others = self._other_leases()
            if others.items() - first.items():
                raise InputError(f"{self} is in use by another sweep")
        for name in others:
            self.delete(name)

    def _other_leases(self) -> dict[str, bytes]:
        """Return the content of each lease but ours, by its name."""
        found = {}
        for name in {f"{LOCK}/{name}" for name in self.sizes(LOCK)} - {self.lease}:
            with suppress(InputError):  # it has just been given up
                found[name] = self.read(name)
        return found

    def _holds_lease(self) -> bool:
        return bool(self.system.get_file_info(self.address(self.lease)).is_file)

    def _keep_renewing(self, done: threading.Event) -> None:
        for beat in count(1):
            if done.wait(RENEWAL):
                return
            with suppress(OSError):
                if self._holds_lease():
                    self._renew(beat)

    def _renew(self, beat: int) -> None:
        with self.system.open_output_stream(self.address(self.lease)) as file:
            file.write(f"{beat:012}".encode())

    def _make(self, name: str) -> None:
        """A folder is only a prefix."""

    def _sync(self, name: str, flags: int) -> None:
        """An object is durable once it is closed."""
