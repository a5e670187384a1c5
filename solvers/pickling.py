"""Results pickle whatever their problem's F is, and unpickle wherever they arrive.

The problem travels by cloudpickle, with its code. If that cannot be written (F holds a lock, say)
or read (it needs a module that is not there), its names, bounds and starts still arrive.
"""

import copy
import pickle
import sys
from contextlib import suppress
from typing import Any, Self
from weakref import WeakValueDictionary

from problems.problem import Problem

PYTHON = sys.implementation.cache_tag  # bytecode is of use to this version alone


class HoldsProblem:
    """A base for dataclasses with the field `problem`, which makes them pickle in this way."""

    def __getstate__(self) -> dict[str, Any]:
        problem = vars(self).get("problem")
        if problem is None:
            return vars(self)
        return vars(self) | {"problem": _packed.setdefault(id(problem), _PackedProblem(problem))}

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin


class _PackedProblem:
    """Stands for a problem in a pickle, and unpickles as that problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def __deepcopy__(self, memo: dict[int, Any]) -> Problem:
        return copy.deepcopy(self.problem, memo)

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        problem, whole = self.problem, None
        with suppress(Exception):  # users' objects raise what they like
            whole = cloudpickle.dumps(problem)
        kept = ("lower", "upper", "names", "name", "layout", "indices", "conditions", "equations")
        outline = {key: getattr(problem, key) for key in kept} | {"x0": problem.starts}
        return _unpacked, (PYTHON, whole, outline)


# One for each problem while a pickle is written, so that a list of results holds it only once.
_packed: WeakValueDictionary[int, _PackedProblem] = WeakValueDictionary()


def _unpacked(python: str, whole: bytes | None, outline: dict[str, Any]) -> Any:
    """Return the whole problem if it loads here, or else its outline. Pickles call this."""
    if whole is not None and python == PYTHON:
        with suppress(Exception):
            return pickle.loads(whole)
    return Problem(_left_behind, **outline, trace=False)


def _left_behind(x: Any) -> Any:
    raise RuntimeError("F did not survive the pickling of its result; build the problem again")
