"""Lets DuckDB read results in an object store by our own requests, which are tried again.

Its own S3 support is an extension that it would have to download.
"""

from datetime import UTC, datetime
from io import RawIOBase
from typing import Any

from fsspec import AbstractFileSystem

from runner.storage.bucket import Bucket


class StoredObjects(AbstractFileSystem):
    """A read-only file system of the objects that have been added to it."""

    protocol = "results"
    cachable = False

    def __init__(self) -> None:
        super().__init__()
        self.files: dict[str, tuple[Bucket, str, int]] = {}

    def add(self, bucket: Bucket, name: str, size: int) -> str:
        """Return the path by which SQL can read this object."""
        path = f"{len(self.files)}/{name}"
        self.files[path] = bucket, name, size
        return f"{self.protocol}://{path}"

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        path = self._strip_protocol(path)
        return {"name": path, "type": "file", "size": self.files[path][2]}

    def modified(self, path: str) -> datetime:
        return datetime.fromtimestamp(0, UTC)  # the values in a part never change

    def _open(self, path: str, *_: Any, **__: Any) -> RawIOBase:
        bucket, name, _size = self.files[path]
        return bucket.store.open(name)
