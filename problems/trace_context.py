"""While a model is traced in its parameters, its bounds and starts may hold symbols."""

from contextvars import ContextVar
from typing import Any, Protocol


class ParameterTracer(Protocol):
    def lifted(self, value: Any) -> Any:
        """As a traced array; None if it holds no symbol."""

    def resolved(self, problem: object, key: str, value: Any) -> Any:
        """With numbers for the symbols, which are kept as this problem's x0, lower or upper."""


TRACER: ContextVar[ParameterTracer | None] = ContextVar("tracer", default=None)


def resolved(problem: object, key: str, value: Any) -> Any:
    return value if (tracer := TRACER.get()) is None else tracer.resolved(problem, key, value)
