"""The requests that we make of an object store. Each may be repeated without harm.

Only the store's own answer NoSuchKey, or a listing that succeeds, says that an object is absent.
Any other failure is tried again if it may pass, and is then an error.

Arrow's S3 file system is not used. It cannot retry a short read or tell why it failed, it rewrites
a parent's marker key with every move and delete, and it asks about keys outside the folder.
"""

import errno
import io
import os
from collections.abc import Callable
from threading import get_ident
from typing import IO, Any

from botocore import exceptions
from botocore.config import Config
from botocore.loaders import create_loader
from botocore.session import get_session

from problems.errors import InputError
from runner.errors import SweepError
from runner.locations import redacted
from runner.storage import retries
from runner.storage.retries import Value

TAIL_BYTES = 2**16  # fetched on opening: a Parquet footer, or the whole of a small file
READ_BYTES = 2**18  # the least that a later request fetches
PASSING_STATUSES = (408, 409, 429, 500, 502, 503, 504)
BROKEN_TRANSFERS = (
    exceptions.ConnectionError,
    exceptions.HTTPClientError,
    exceptions.IncompleteReadError,
)
CONFIG = Config(
    retries={"total_max_attempts": 1},  # botocore's retries do not cover a download that breaks off
    connect_timeout=3,
    read_timeout=30,
    max_pool_connections=64,
    # Many stores other than Amazon's refuse the newer checksums.
    request_checksum_calculation="when_required",
    response_checksum_validation="when_required",
)
LOADER = create_loader()  # shared, since it keeps the description of S3, which is slow to read


class ObjectStore:
    """The objects under an s3:// address. Names are relative to it."""

    def __init__(self, address: str, endpoint: str | None, region: str | None) -> None:
        self.address = address
        self.bucket, _, folder = address.removeprefix("s3://").partition("/")
        self.prefix = f"{folder}/" if folder else ""
        self.reached = False  # whether any request has succeeded
        self.pauses: tuple[float, ...] = retries.FEW_PAUSES
        if endpoint and "://" not in endpoint:
            endpoint = f"https://{endpoint}"
        session = get_session()  # a new one, which finds the keys as they are now
        session.register_component("data_loader", LOADER)
        try:
            self.client = session.create_client("s3", region, endpoint_url=endpoint, config=CONFIG)
        except (exceptions.BotoCoreError, ValueError) as error:
            raise InputError(f"cannot reach {address}: {redacted(str(error))}") from None

    def first_name(self, beginning: str) -> str | None:
        """Return the first name that begins so, in alphabetical order."""
        found = self._page(Prefix=self.prefix + beginning, MaxKeys=1).get("Contents")
        return str(found[0]["Key"]).removeprefix(self.prefix) if found else None

    def listing(self, inside: str) -> tuple[dict[str, dict[str, Any]], list[str]]:
        """Return a folder's objects, each with its Size and ETag, and its subfolders."""
        prefix = self.prefix + (f"{inside}/" if inside else "")
        objects, folders, position = {}, [], dict[str, str]()
        while True:
            page = self._page(Prefix=prefix, Delimiter="/", **position)
            for entry in page.get("Contents", ()):
                if entry["Key"] != prefix:  # some programs mark a folder with an empty object
                    objects[entry["Key"].removeprefix(prefix)] = entry
            for entry in page.get("CommonPrefixes", ()):
                folders.append(entry["Prefix"].removeprefix(prefix).removesuffix("/"))
            if not page["IsTruncated"]:
                return objects, folders
            position = {"ContinuationToken": page["NextContinuationToken"]}

    def get(self, name: str, **conditions: str) -> dict[str, Any]:
        """Return the store's answer, with the bytes as its Body."""

        def download() -> dict[str, Any]:
            answer = self.client.get_object(**self._key(name), **conditions)
            return {**answer, "Body": answer["Body"].read()}

        return self._request("read", download)

    def open(self, name: str) -> "ObjectFile":
        return ObjectFile(self, name)

    def put(self, name: str, content: IO[bytes]) -> None:
        def upload() -> None:
            content.seek(0)
            self.client.put_object(**self._key(name), Body=content)

        self._request("write to", upload)

    def copy(self, source: str, name: str) -> None:
        keys = {**self._key(name), "CopySource": self._key(source)}
        self._request("write to", lambda: self.client.copy_object(**keys))

    def delete(self, name: str) -> None:
        self._request("write to", lambda: self.client.delete_object(**self._key(name)))

    def _key(self, name: str) -> dict[str, str]:
        return {"Bucket": self.bucket, "Key": self.prefix + name}

    def _page(self, **which: Any) -> Any:
        return self._request(
            "read", lambda: self.client.list_objects_v2(Bucket=self.bucket, **which)
        )

    def _request(self, verb: str, action: Callable[[], Value]) -> Value:
        """Return `action()`, after as many tries as it takes or deserves.

        We wait long only for a store whose last request succeeded. So a wrong address is named
        soon, and a sweep that has given up does not wait again for each step of tidying up.
        """
        try:
            value = retries.retried(action, _may_pass, self.pauses)
        except (exceptions.BotoCoreError, exceptions.ClientError) as error:
            if _code(error) in ("NoSuchKey", "PreconditionFailed"):  # gone, or replaced
                raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT)) from None
            if _code(error) == "InvalidRange":
                raise EOFError from None
            if _code(error) == "NoSuchBucket":
                raise InputError(f"the bucket {self.bucket} does not exist") from None
            self.pauses = retries.FEW_PAUSES
            kind = SweepError if self.reached else InputError
            cause = " ".join(str(error).replace(" (reached max retries: 0)", "").split())
            raise kind(f"cannot {verb} {self.address}: {redacted(cause)}") from None
        self.reached, self.pauses = True, retries.PAUSES
        return value


def _code(error: Exception) -> str | None:
    """Return the store's name for an error, if the store answered at all."""
    if isinstance(error, exceptions.ClientError):
        return str(error.response.get("Error", {}).get("Code"))
    return None


def _may_pass(error: Exception) -> bool:
    if isinstance(error, exceptions.ClientError):
        status = error.response["ResponseMetadata"]["HTTPStatusCode"]
        return status in PASSING_STATUSES or _code(error) in ("RequestTimeout", "InternalError")
    return isinstance(error, BROKEN_TRANSFERS)


class ObjectFile(io.RawIOBase):
    """One version of an object, read by ranges. If it is replaced meanwhile, it counts as gone.

    Each thread has its own position, since DuckDB's threads share a file, and seek and then read.
    """

    def __init__(self, store: ObjectStore, name: str) -> None:
        self.store, self.name = store, name
        try:
            answer = store.get(name, Range=f"bytes=-{TAIL_BYTES}")
        except EOFError:  # an empty object has no range
            answer = store.get(name)
        tail, self.version = answer["Body"], answer["ETag"]
        self.size = int(answer.get("ContentRange", "").rpartition("/")[2] or len(tail))
        # Two pieces that we have, each as its offset and its bytes.
        self.tail = self.latest = self.size - len(tail), tail
        self.positions: dict[int, int] = {}

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self.positions.get(get_ident(), 0)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self.tell(), os.SEEK_END: self.size}
        self.positions[get_ident()] = origins[whence] + offset
        return self.tell()

    def readinto(self, buffer: Any) -> int:
        first = self.tell()
        stop = min(first + len(buffer), self.size)
        if first >= stop:
            return 0
        offset, content = self._piece_with(first, stop)
        buffer[: stop - first] = memoryview(content)[first - offset : stop - offset]
        self.seek(stop)
        return stop - first

    def _piece_with(self, first: int, stop: int) -> tuple[int, bytes]:
        for offset, content in (self.tail, self.latest):
            if offset <= first and stop <= offset + len(content):
                return offset, content
        last = min(max(stop, first + READ_BYTES), self.size) - 1
        answer = self.store.get(self.name, Range=f"bytes={first}-{last}", IfMatch=self.version)
        self.latest = piece = first, answer["Body"]
        return piece
