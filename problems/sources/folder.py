"""A working folder for one thread.

On Linux, `unshare(CLONE_FS)` parts a thread's working folder from that of the other threads. It
cannot be undone, and the thread pools that Polars or DuckDB have already started stay behind too.
So we ask for it only when a Python thread could otherwise see the change. Elsewhere, or where a
container forbids the call, the whole process changes folder.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path
from weakref import WeakSet

CLONE_FS = 0x200


class _Parted(threading.local):
    def __init__(self) -> None:
        self.threads = WeakSet([threading.current_thread()])  # this one, and those it has left


_parted = _Parted()


@contextmanager
def working_in(folder: str | Path) -> Iterator[None]:
    if os.fspath(folder) == os.getcwd():
        yield
        return
    _leave_other_threads()
    with chdir(folder):
        yield


def _leave_other_threads() -> None:
    """Again whenever there is a new one, since a thread shares the folder of its parent."""
    new = [thread for thread in threading.enumerate() if thread not in _parted.threads]
    if new and sys.platform == "linux" and ctypes.CDLL(None).unshare(CLONE_FS) == 0:
        _parted.threads.update(new)
