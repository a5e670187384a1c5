"""The functions that planning calls in its sandbox, to look at a user's model or method.

`params` are the model's parameters, pickled, and `seconds` limits each call of the user's code.
"""

import os
import pickle
import sys
from functools import cache
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.outputs import Outputs
from problems.problem import outputs_of
from problems.sampling import probes, scatter
from runner.shipping.child import time_limit
from runner.shipping.shipment import Shipment, forget_models, unpack_method, unpack_problem
from runner.storage import fingerprint
from runner.storage.fingerprint import Fingerprint
from solvers.methods.registry import DEFAULT, named
from solvers.running import run

NUDGE = 1e-9  # relative; it moves an output by more than another machine's round-off would

_files_read: set[str] = set()
_files_written: set[str] = set()


def summary_at_probe(
    model: Shipment, params: bytes, index: int, seconds: float
) -> tuple[Any, set[str]]:
    """Return the summary of F at one probe point, and the files that have been read so far."""
    _record_opened_files()
    problem = unpack_problem(model, params)
    with time_limit(seconds):
        return fingerprint.at_probe(problem, probes(problem)[index]), _files_read


def change_on_reload(
    model: Shipment, params: bytes, known: Fingerprint, seconds: float
) -> str | None:
    """Load the model once more, and return the aspect in which it then differs, if any."""
    forget_models()
    problem = unpack_problem(model, params)
    with time_limit(seconds):
        return fingerprint.deviation(problem, known)


def values_at(
    model: Shipment, params: bytes, x: list[float], seconds: float
) -> tuple[Array, dict[str, tuple[Any, float]]]:
    """Return F at x, and each output with how far round-off could move it.

    That distance is infinite for an output that differs from call to call, such as a random one.
    """
    problem, point = unpack_problem(model, params), np.array(x)
    with time_limit(seconds), problem.surroundings(), np.errstate(all="ignore"):
        f = problem.evaluate(point)
        if problem.outputs is None:
            return f, {}
        nudged = problem.box().clip(point * (1 + NUDGE * scatter(len(point))))
        first, again, near = (outputs_of(problem, at, False)[0] for at in (point, point, nudged))
        outputs = {}
        for name, value in first.items():
            noise = np.inf
            if np.array_equal(value, again.get(name, np.nan), equal_nan=True):
                moved = near.get(name, value)
                gap = np.abs(value - moved) if np.shape(moved) == np.shape(value) else 0.0
                noise = float(np.max(gap, initial=0.0, where=np.isfinite(gap)))
            outputs[name] = value, noise
    return f, outputs


def output_shapes(model: Shipment, params: bytes, seconds: float) -> Outputs:
    """Return each output as NaN, in the shape that it has at the model's start."""
    problem = unpack_problem(model, params)
    with time_limit(seconds), problem.surroundings(), np.errstate(all="ignore"):
        found, _ = outputs_of(problem, problem.box().clip(problem.starts[0]), False)
    return Outputs({name: np.nan * value for name, value in found.items()}).labelled_like(found)


def solve_base(
    model: Shipment, params: bytes, options: dict[str, Any], seconds: float
) -> tuple[Any, ...]:
    """Solve with `auto`. Return a message if that fails, the names and levels, and the outputs."""
    problem = unpack_problem(model, params)
    with time_limit(seconds):
        options = options | {"time_limit": seconds, "progress": False}
        result = run(problem, problem.starts[:1], named(DEFAULT), "default", False, **options)[0]
    return "" if result.solved else result.message, (problem.names, result.x), result.outputs


def load_method(method: Shipment) -> tuple[set[str], set[str]]:
    """Load a method. Return the files that have been read so far, and those written."""
    _record_opened_files()
    unpack_method(method)
    return _files_read, _files_written


def try_method(method: Shipment, seconds: float) -> tuple[set[str], set[str]]:
    """As `load_method`, after a run on a small problem, since some files are opened only then."""
    problem = unpack_problem(Shipment("billups", "library", "billups"), pickle.dumps({}))
    with time_limit(seconds, calls_back=True):
        run(
            problem,
            problem.starts[:1],
            unpack_method(method),
            "default",
            False,
            time_limit=seconds,
        )
    return _files_read, _files_written


@cache
def _record_opened_files() -> None:
    """From now on, note every file that Python opens. An audit hook cannot be removed."""
    sys.addaudithook(_on_audit_event)


def _on_audit_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and not isinstance(arguments[0], int):
        files = _files_written if arguments[2] & (os.O_WRONLY | os.O_RDWR) else _files_read
        files.add(os.path.abspath(os.fsdecode(arguments[0])))
