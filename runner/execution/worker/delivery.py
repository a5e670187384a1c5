"""How a chunk's rows reach the folder: the worker writes them if it can, and else the client."""

import pickle
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import pyarrow.compute as pc

from problems.errors import InputError
from runner.errors import SweepError
from runner.storage.columns import Tables
from runner.storage.drafts import Receipt, drafted
from runner.storage.folder import Folder
from runner.storage.keys import Range
from runner.storage.manifest import Manifest

WORTH_A_FILE = 2**16  # bytes; fewer cost the client no more than a receipt does


@dataclass(frozen=True)
class Destination:
    folder: bytes  # pickled, as is the manifest
    manifest: bytes
    probe: str  # a file with a new name, which only the client's own folder has


@dataclass(frozen=True)
class Delivery:
    content: Tables | Receipt
    solved: int
    nbytes: int
    seconds: float


@lru_cache(maxsize=1)
def reached(destination: Destination) -> tuple[Folder, Manifest] | None:
    with suppress(InputError, SweepError, OSError):
        folder = pickle.loads(destination.folder)
        if folder.is_file(destination.probe):
            folder.delete(folder.draft(b""))
            return folder, pickle.loads(destination.manifest)
    return None


def delivered(
    finished: Range, tables: Tables, seconds: float, destination: Destination | None
) -> Delivery:
    content: Tables | Receipt = tables
    if destination and tables.nbytes > WORTH_A_FILE and (found := reached(destination)):
        with suppress(SweepError):  # the client will try, and say what is wrong
            content = drafted(*found, {finished: tables})
    return Delivery(content, pc.sum(tables.runs["solved"]).as_py(), tables.nbytes, seconds)
