"""A results folder in an object store, which has no rename and no lock.

An object appears whole or not at all, so a copy within the store serves as a rename, and a lease
serves as the lock. Whether a file exists is asked by a listing, since keys that reach only a prefix
may get "forbidden" from any other question about an absent object.
"""

import os
import uuid
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from tempfile import SpooledTemporaryFile
from typing import Any

import pyarrow as pa

from runner.errors import SweepError
from runner.locations import Location
from runner.storage.folder import SCRATCH, Folder
from runner.storage.lease import Lease

STORE_THREADS = 16  # that make requests side by side, since an object store answers slowly
SPOOL_BYTES = 2**25  # a larger draft waits on the local disk until it is sent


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
        from runner.storage.s3 import ObjectStore  # botocore is slow to import

        self.path = path
        self.root = path.removeprefix("s3://")
        self.endpoint = endpoint
        self.region = region
        self.store = ObjectStore(path, endpoint, region)
        self.lease: Lease | None = None  # while we hold the lock

    def __reduce__(self) -> tuple[Any, ...]:
        return Bucket, (self.path, self.endpoint, self.region)

    def is_file(self, name: str = "") -> bool:
        return bool(name) and self.store.first_name(name) == name

    def is_folder(self, name: str = "") -> bool:
        return self.store.first_name(f"{name}/" if name else "") is not None

    def names(self, inside: str = "") -> list[str]:
        objects, folders = self.store.listing(inside)
        return sorted({*objects, *folders})

    def sizes(self, inside: str) -> dict[str, int]:
        objects, _ = self.store.listing(inside)
        return {name: objects[name]["Size"] for name in sorted(objects)}

    def open(self, name: str) -> pa.NativeFile:
        return pa.PythonFile(self.store.open(name), "r")

    def delete(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self.store.delete(name)

    @contextmanager
    def drafting(self) -> Iterator[tuple[str, pa.NativeFile]]:
        name = f"{SCRATCH}/{uuid.uuid4().hex}"
        with self._writing(), SpooledTemporaryFile(SPOOL_BYTES) as spool:
            yield name, pa.PythonFile(spool, "w")
            self.store.put(name, spool)

    def rename(self, files: Mapping[str, str]) -> None:
        if self.lease:
            self.lease.check()
        with self._writing():
            for name, draft in files.items():
                self.store.copy(draft, name)
                self.delete(draft)

    @contextmanager
    def locked(self) -> Iterator[None]:
        with Lease(self.store) as lease:
            self.lease = lease
            try:
                yield
            finally:
                self.lease = None
                with suppress(SweepError):
                    self._delete_drafts(lease)

    def _delete_drafts(self, lease: Lease) -> None:
        drafts = [f"{SCRATCH}/{name}" for name in self.sizes(SCRATCH)]
        lease.check()  # or else they may be our successor's
        with ThreadPoolExecutor(STORE_THREADS) as pool:
            list(pool.map(self.delete, drafts))

    def _content(self, name: str) -> bytes:
        return bytes(self.store.get(name)["Body"])
