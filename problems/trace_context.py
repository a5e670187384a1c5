"""How a Problem that is being built learns that its model is being traced in its parameters.

Its bounds and starts may then hold stand-ins, where it needs numbers. The code that traces the
model sets TRACER meanwhile, and Problem and Block hand such values to it. So neither of them
imports the tracer.
"""

from contextvars import ContextVar
from typing import Any, Protocol


class ParameterTracer(Protocol):
    def lifted(self, value: Any) -> Any:
        """Return the value as one traced array, or None if it holds no stand-in."""

    def resolved(self, problem: object, key: str, value: Any) -> Any:
        """Return the value as numbers, and keep its trace as the problem's x0, lower or upper."""


TRACER: ContextVar[ParameterTracer | None] = ContextVar("tracer", default=None)


def resolved(problem: object, key: str, value: Any) -> Any:
    """Return a problem's "x0", "lower" or "upper" without stand-ins."""
    tracer = TRACER.get()
    return value if tracer is None else tracer.resolved(problem, key, value)
