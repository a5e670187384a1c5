"""The clock of a solve: where its time goes, and the line that shows a long one's progress."""

import sys
from collections.abc import Callable
from contextvars import ContextVar
from time import perf_counter
from typing import Any, TypeVar, cast

PARTS = ("setup", "F", "jacobian", "linear_algebra")
DELAY, INTERVAL = 2.0, 0.25  # seconds before the first line of progress, and between lines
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


class ProgressLine:
    """One line on a terminal. The ledger calls `show` once the clock has passed `due`."""

    def __init__(self, runs: int, wanted: bool) -> None:
        self.runs, self.began = runs, perf_counter()
        self.shown = 0  # the characters on the screen
        self.due = self.began + DELAY if wanted else float("inf")
        self.earlier = 0  # the runs of the batches before this one

    def show(self, ended: int, iteration: int, residual: float, rung: str) -> None:
        if sys.stderr is None or not sys.stderr.isatty():
            self.due = float("inf")
            return
        now = perf_counter()
        self.due = now + INTERVAL
        state = f"iteration {iteration}, residual {residual:.1e}"
        if self.runs > 1:
            state = f"{self.earlier + ended:,} of {self.runs:,} runs ended"
        if rung:
            state += f" ({rung})"
        self._write(f"solving for {now - self.began:.0f} s: {state}")

    def clear(self) -> None:
        if self.shown:
            self._write("")

    def _write(self, line: str) -> None:
        sys.stderr.write(f"\r{line:{self.shown}}\r")
        sys.stderr.flush()
        self.shown = len(line)
