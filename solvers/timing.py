"""Where the time of a solve goes."""

from collections.abc import Callable
from contextvars import ContextVar
from time import perf_counter
from typing import Any, TypeVar, cast

PARTS = ("setup", "F", "jacobian", "linear_algebra")
Function = TypeVar("Function", bound=Callable[..., Any])

# The seconds of the solve that is going on in this thread, by part.
SECONDS: ContextVar[dict[str, float] | None] = ContextVar("seconds", default=None)


def timed(part: str) -> Callable[[Function], Function]:
    """Count a function's time under `part`. It must call no other that is timed."""

    def decorate(function: Function) -> Function:
        def call(*arguments: Any, **keywords: Any) -> Any:
            began, result = perf_counter(), function(*arguments, **keywords)
            if (seconds := SECONDS.get()) is not None:
                seconds[part] += perf_counter() - began
            return result

        return cast(Function, call)

    return decorate
