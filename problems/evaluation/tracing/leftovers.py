"""Taking the stand-ins out of the user's data when a trace has ended.

F may keep what it computes: in a log, an attribute, a global or a closure. Each stand-in found
there is replaced by its value, as if F had been called on numbers. One that lies beyond the search
still acts as that value in arithmetic.
"""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

from problems.evaluation.tracing.array import Traced, as_numbers
from problems.evaluation.tracing.rebinding import is_model_code

# The search is made at every solve, so it must stay cheap however much data the model has.
MAX_OBJECTS = 300
MAX_ENTRIES = 50  # of one list or dictionary, from its end, where a log grows

Place = tuple[Any, Callable[[Any], None] | None]  # a value, and how to replace it


def remove_stand_ins(*functions: Any) -> None:
    """Replace the stand-ins that these functions can reach, the nearest first."""
    waiting = deque(functions)
    seen: dict[int, Any] = {}
    while waiting and len(seen) < MAX_OBJECTS:
        holder = waiting.popleft()
        if id(holder) in seen:
            continue
        seen[id(holder)] = holder
        for value, replace in list(_places(holder)):
            parts = value if type(value) is tuple else (value,)
            if replace and any(isinstance(part, Traced) for part in parts[:MAX_ENTRIES]):
                replace(as_numbers(value))
            if not isinstance(value, float | int | str | ModuleType | type | Traced | None):
                waiting.append(value)


def _places(holder: Any) -> Iterator[Place]:
    if isinstance(holder, list):
        for i in range(len(holder))[-MAX_ENTRIES:]:
            yield holder[i], partial(holder.__setitem__, i)
    elif isinstance(holder, tuple):
        yield from ((value, None) for value in holder[-MAX_ENTRIES:])
    elif isinstance(holder, dict):
        for key, value in list(islice(reversed(holder.items()), MAX_ENTRIES)):
            yield value, partial(holder.__setitem__, key)
    elif isinstance(holder, CellType):
        with suppress(ValueError):  # the cell is empty
            yield holder.cell_contents, partial(setattr, holder, "cell_contents")
    elif isinstance(holder, MethodType):
        yield from ((holder.__self__, None), (holder.__func__, None))
    elif isinstance(holder, FunctionType):
        names = holder.__globals__
        if is_model_code(names):
            for name in filter(names.__contains__, holder.__code__.co_names):
                yield names[name], partial(names.__setitem__, name)
            for value in (*(holder.__closure__ or ()), *(holder.__defaults__ or ())):
                yield value, None
    elif type(holder).__dictoffset__:
        yield vars(holder), None
