"""What planning asks of its sandbox: a look at a user's model or method."""

import os
import sys
from functools import cache
from typing import Any

from problems.sampling import probes
from runner.planning import unpacking
from runner.planning.parcels import Parcel
from runner.sandbox.watchdog import watching
from runner.storage import fingerprint
from solvers.running import run

_read: set[str] = set()
_written: set[str] = set()


def probe(model: Parcel, params: dict[str, Any], index: int, limit: float) -> tuple[Any, set[str]]:
    """The summary of F at one probe, and the files that the model has read so far."""
    _listen()
    problem = unpacking.problem(model, params)
    with watching(limit):
        return fingerprint.at_probe(problem, probes(problem)[index]), _read


def value(model: Parcel, params: dict[str, Any], x: list[float], limit: float) -> Any:
    problem = unpacking.problem(model, params)
    with watching(limit):
        return problem.evaluate(x)


def load(method: Parcel) -> tuple[set[str], set[str]]:
    """Load a method. Returns the files that have been read so far, and those written."""
    _listen()
    unpacking.method(method)
    return _read, _written


def rehearse(method: Parcel, limit: float) -> tuple[set[str], set[str]]:
    """As `load`, after a run on a small problem, to see the files that it opens only then."""
    problem = unpacking.problem(Parcel("billups", "library", "billups"), {})
    with watching(limit, calls_back=True):
        run(
            problem,
            problem.starts[:1],
            unpacking.method(method),
            "default",
            False,
            time_limit=limit,
        )
    return _read, _written


@cache
def _listen() -> None:
    sys.addaudithook(_note)


def _note(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and not isinstance(arguments[0], int):
        files = _written if arguments[2] & (os.O_WRONLY | os.O_RDWR) else _read
        files.add(os.path.abspath(os.fsdecode(arguments[0])))
