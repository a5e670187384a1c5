"""One line on a terminal that shows how a long solve is getting on."""

import sys
from time import perf_counter

DELAY, INTERVAL = 2.0, 0.25  # seconds before the first line, and between lines


class Progress:
    def __init__(self, runs: int, wanted: bool) -> None:
        self.runs, self.began, self.shown = runs, perf_counter(), 0
        self.due = self.began + DELAY if wanted else float("inf")
        self.earlier = 0  # the runs of the batches before this one

    def show(self, ended: int, iteration: int, residual: float, rung: str) -> None:
        if sys.stderr is None or not sys.stderr.isatty():
            self.due = float("inf")
            return
        self.due = (now := perf_counter()) + INTERVAL
        state = f"iteration {iteration}, residual {residual:.1e}"
        if self.runs > 1:
            state = f"{self.earlier + ended:,} of {self.runs:,} runs ended"
        self._write(f"solving for {now - self.began:.0f} s: {state}" + f" ({rung})" * bool(rung))

    def clear(self) -> None:
        if self.shown:
            self._write("")

    def _write(self, line: str) -> None:
        sys.stderr.write(f"\r{line:{self.shown}}\r")
        sys.stderr.flush()
        self.shown = len(line)
