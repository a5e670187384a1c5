"""What planning asks of its sandbox: a look at a user's model or method."""

import os
import pickle
import sys
from functools import cache
from typing import Any

import numpy as np

from problems.sampling import probes
from runner.planning import unpacking
from runner.planning.parcels import Parcel
from runner.sandbox.watchdog import watching
from runner.storage import fingerprint
from runner.storage.fingerprint import Fingerprint
from solvers.core.closing import outputs_of
from solvers.methods import DEFAULT, named
from solvers.running import run

_read: set[str] = set()
_written: set[str] = set()


def probe(model: Parcel, params: bytes, index: int, limit: float) -> tuple[Any, set[str]]:
    """The summary of F at one probe, and the files that the model has read so far."""
    _listen()
    problem = unpacking.problem(model, params)
    with watching(limit):
        return fingerprint.at_probe(problem, probes(problem)[index]), _read


def reloaded(model: Parcel, params: bytes, known: Fingerprint, limit: float) -> str | None:
    """What differs when the model is loaded once more."""
    unpacking.forget()
    problem = unpacking.problem(model, params)
    with watching(limit):
        return fingerprint.deviation(problem, known)


def value(model: Parcel, params: bytes, x: list[float], limit: float) -> Any:
    problem = unpacking.problem(model, params)
    with watching(limit):
        return problem.evaluate(x)


def outputs(model: Parcel, params: bytes, limit: float) -> dict[str, Any]:
    """NaN, in the shape of each output at the start."""
    problem = unpacking.problem(model, params)
    with watching(limit), problem.surroundings(), np.errstate(all="ignore"):
        found, _ = outputs_of(problem, problem.box().clip(problem.starts[0]), False)
    return {name: np.nan * value for name, value in found.items()}


def base(model: Parcel, params: bytes, options: dict[str, Any], limit: float) -> tuple[Any, ...]:
    """What `auto` finds: a message if it fails, and the names, levels and outputs."""
    problem = unpacking.problem(model, params)
    with watching(limit):
        options = options | {"time_limit": limit, "progress": False}
        result = run(problem, problem.starts[:1], named(DEFAULT), "default", False, **options)[0]
    return "" if result.solved else result.message, problem.names, result.x, dict(result.outputs)


def load(method: Parcel) -> tuple[set[str], set[str]]:
    """Load a method. Returns the files that have been read so far, and those written."""
    _listen()
    unpacking.method(method)
    return _read, _written


def rehearse(method: Parcel, limit: float) -> tuple[set[str], set[str]]:
    """As `load`, after a run on a small problem, to see the files that it opens only then."""
    problem = unpacking.problem(Parcel("billups", "library", "billups"), pickle.dumps({}))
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
