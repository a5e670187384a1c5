"""How far a sweep has got: a bar on a terminal, and plain lines in a log."""

import sys
import time
from datetime import timedelta
from typing import Self

from rich import progress as rich
from rich.console import Console

LINE_SECONDS = 10.0


class Progress:
    """Counts the `total` runs that are still to do. Writes to standard error, unless quiet."""

    def __init__(self, total: int, quiet: bool = False) -> None:
        self.total, self.quiet = total, quiet
        self.solved = self.failed = 0
        self.began = self.printed = time.monotonic()
        self.bar = rich.Progress(
            rich.BarColumn(bar_width=None),
            rich.TextColumn("{task.description}"),
            console=Console(stderr=True),
            disable=quiet or not sys.stderr.isatty(),
        )
        self.task = self.bar.add_task(self._line(), total=total)

    def __enter__(self) -> Self:
        if not self.bar.disable:
            self.bar.start()
        self._print()
        return self

    def __exit__(self, *_: object) -> None:
        self.tick()
        self._print()
        if not self.bar.disable:
            self.bar.stop()

    def add(self, solved: int, runs: int) -> None:
        self.solved, self.failed = self.solved + solved, self.failed + runs - solved

    def tick(self) -> None:
        if not self.bar.disable:
            self.bar.update(
                self.task, completed=self.solved + self.failed, description=self._line()
            )
        if time.monotonic() - self.printed > LINE_SECONDS:
            self._print()

    def _print(self) -> None:
        self.printed = time.monotonic()
        if self.bar.disable and not self.quiet:
            print(self._line(), file=sys.stderr, flush=True)

    def _line(self) -> str:
        done, spent = self.solved + self.failed, time.monotonic() - self.began
        line = f"{done:,}/{self.total:,} runs, {self.solved:,} solved, {self.failed:,} failed"
        if 0 < done < self.total:
            line += f", {timedelta(seconds=round(spent * (self.total - done) / done))} left"
        return line
