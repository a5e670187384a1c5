"""The lock of a folder in an object store: an object that its holder keeps rewriting.

A sweep writes its own lease first and then lists the others, so of two sweeps at least one sees the
other. A lease that stays the same for a while belongs to a dead sweep, which needs no common clock
to tell. A holder that finds its lease gone stops.
"""

import io
import threading
import time
import uuid
from contextlib import suppress
from typing import TYPE_CHECKING, Self

from problems.errors import InputError
from runner.errors import SweepError
from runner.storage.folder import LOCK

if TYPE_CHECKING:
    from runner.storage.s3 import ObjectStore

RENEWAL = 2.0  # seconds between two writes of a lease; some stores allow a key only one a second
EXPIRY = 8.0  # seconds for which a dead sweep's lease stays the same before we remove it
# Earlier releases take a lease that they fail to read for none. So ours comes with spare objects,
# which are written once: such a sweep keeps watching as long as it can read any one of them.
SPARES = 4


class Lease:
    """Held within a `with` block. Entering raises InputError if another sweep is alive."""

    def __init__(self, store: "ObjectStore") -> None:
        self.store = store
        self.name = f"{LOCK}/{uuid.uuid4().hex}"
        self.names = [self.name, *(f"{self.name}-{spare}" for spare in range(SPARES))]
        self.renewed = time.monotonic()  # when the last write that succeeded began
        self.lost = False
        self.done = threading.Event()
        self.keeper = threading.Thread(target=self._keep_renewing, daemon=True)

    def __enter__(self) -> Self:
        self._write(self.name)
        self.keeper.start()
        try:
            for spare in self.names[1:]:
                self._write(spare)
            self._wait_for_others()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.done.set()
        self.keeper.join()
        with suppress(SweepError, OSError):  # then it will expire
            for name in self.names:
                self.store.delete(name)

    def check(self) -> None:
        """Raise SweepError unless the folder is still ours.

        Once we have been silent for too long, any other lease may be that of our successor.
        """
        leases = self._versions()
        if self.name not in leases or (leases.keys() - self.names and self._is_overdue()):
            self.lost = True
        if self.lost:
            raise SweepError(f"another sweep has taken over {self.store.address}")

    def _wait_for_others(self) -> None:
        """Remove the leases of dead sweeps, or raise InputError if one is still being renewed."""
        first = others = self._others()
        began = asked = time.monotonic()
        while others and asked - began < EXPIRY:
            time.sleep(RENEWAL / 4)
            asked = time.monotonic()  # an answer that is slow to come may be old
            others = self._others()
            if others.items() - first.items():
                raise InputError(f"{self.store.address} is in use by another sweep")
        for name in others:
            self.store.delete(name)

    def _versions(self) -> dict[str, str]:
        """Return for each lease, by name, a tag that changes with its content."""
        objects, _ = self.store.listing(LOCK)
        return {f"{LOCK}/{name}": entry["ETag"] for name, entry in objects.items()}

    def _others(self) -> dict[str, str]:
        return {name: tag for name, tag in self._versions().items() if name not in self.names}

    def _is_overdue(self) -> bool:
        return time.monotonic() - self.renewed > EXPIRY

    def _keep_renewing(self) -> None:
        while not self.done.wait(RENEWAL) and not self.lost:
            with suppress(SweepError, InputError):  # the sweep's own requests will meet the cause
                self.check()
                began = time.monotonic()
                self._write(self.name)
                if self._is_overdue():  # we may have put back what a successor had just removed
                    self.check()
                self.renewed = began

    def _write(self, name: str) -> None:
        self.store.put(name, io.BytesIO(uuid.uuid4().hex.encode()))
