"""One sweep from end to end: lock the folder, find the runs that it lacks, solve them, and merge.

However the sweep stops, the folder stays readable, and the error says how to resume.
"""

import math
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, nullcontext
from datetime import timedelta
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from problems.errors import InputError, InputTypeError
from runner.config.syntax import to_yaml
from runner.errors import SweepError
from runner.execution.dispatch import Dispatcher, merge_on_workers
from runner.execution.pool import SandboxPool, suits_pool
from runner.execution.rows import DESTINATION, Destination
from runner.locations import Location
from runner.output import note
from runner.planning.plan import Plan
from runner.planning.resume import ResumeState, resume_state
from runner.shipping.sandbox import stop_spares
from runner.storage import columns
from runner.storage.bucket import folder_at
from runner.storage.folder import Folder
from runner.storage.reader import Reader, existing_sweep
from runner.storage.writer import Writer, complete_columns, plan_merges, prepare_folder

if TYPE_CHECKING:  # Dask is slow to import, and a small sweep does not need it
    from runner.execution.workers import Workers

# The wait for workers of the caller's own cluster, which may be in a job queue.
QUEUE_SECONDS = 3600.0
PATIENCE_FACTOR = 4  # once a sweep is under way, it waits this much longer for workers
LOG_SECONDS = 10.0  # between lines of progress, where there is no terminal


def default_folder() -> Path:
    """Return a new folder under results/, named by the time."""
    stamp = time.strftime("%Y-%m-%d_%H-%M-%S")
    candidates = (Path("results", stamp + (f"_{i}" if i > 1 else "")) for i in count(1))
    return next(path for path in candidates if not path.exists())


def execute(
    plan: Plan, out: Location, resume: str, client: Any = None, quiet: bool = False
) -> None:
    """Add to the folder `out` the runs of this plan that it lacks.

    `resume` tells the user how to go on after a stop. `client` is the caller's own Dask client.
    """
    folder = folder_at(out)
    try:
        with _deferred_interrupts() as check_interrupt, _opened(folder, plan) as state:
            plan = state.plan
            if runs := plan.runs_left(state.finished):
                with (
                    closing(SweepProgress(runs, quiet)) as progress,
                    _workers(plan, progress, client, check_interrupt) as (workers, patience),
                ):
                    _run(state, folder, workers, patience, progress, check_interrupt)
            elif not quiet:
                note(f"nothing to run: {folder} already holds all {plan.runs:,} runs")
            for merge in plan_merges(Reader(folder)):  # those that no worker could do
                check_interrupt()
                merge.finish(folder, merge.draft(folder))
    except (SweepError, KeyboardInterrupt) as stop:
        stop.add_note(f"{_what_is_saved(plan, folder)} To resume: {resume}")
        raise


def _what_is_saved(plan: Plan, folder: Folder) -> str:
    """Count the runs that the folder really holds, and not those that we meant to write."""
    try:
        stored = existing_sweep(folder)
    except (InputError, SweepError):
        return f"{folder} cannot be read, to count the runs that are saved."
    saved = plan.runs - plan.runs_left(stored.finished() if stored else [])
    return f"{saved:,} of {plan.runs:,} runs are saved in {folder}."


@contextmanager
def _opened(folder: Folder, plan: Plan) -> Iterator[ResumeState]:
    """Lock the folder, check that the plan fits what it holds, and make it ready for new runs."""
    existing_sweep(folder)  # refuses a folder that is not ours, before we leave a lock file there
    with folder.locked():
        state = resume_state(plan, existing_sweep(folder))
        files = state.files | {"config.yaml": to_yaml(plan.settings).encode()}
        prepare_folder(folder, state.manifest, files)
        named: dict[str, Iterable[str]] = {
            "param_": state.manifest["parameters"],
            "output_": state.manifest["outputs"],
        }
        for prefix, names in named.items():
            for name, title in columns.titles(prefix, names).items():
                if title != prefix + name:
                    note(f"SQL ignores letter case, so {name} has the column {title}")
        yield state


@contextmanager
def _workers(
    plan: Plan, progress: "SweepProgress", client: Any, check_interrupt: Callable[[], None]
) -> Iterator[tuple["Workers | SandboxPool", float]]:
    """Yield workers that can do the runs, and the seconds for which all of them may vanish."""
    if client is None and suits_pool(plan.settings.cluster, progress.total):
        with closing(SandboxPool()) as pool:
            yield pool, math.inf
        return
    stop_spares()

    from distributed import Client

    from runner.execution.cluster import connected
    from runner.execution.workers import Workers

    if not isinstance(client, Client | None):
        raise InputTypeError(f"client must be a Dask Client, not {type(client).__name__}")
    settings = plan.settings.cluster
    seconds = QUEUE_SECONDS if getattr(client, "cluster", None) else settings.timeout
    shipments = [*(case.model for case in plan.cases), *plan.methods]
    pickled = any(shipment.kind == "pickle" for shipment in shipments)
    with connected(settings) if client is None else nullcontext(client) as client:
        workers = Workers(client, pickled, progress.set_shortage)
        workers.wait_for_one(seconds, check_interrupt)
        workers.check_versions()
        with closing(workers):
            yield workers, PATIENCE_FACTOR * seconds


def _run(
    state: ResumeState,
    folder: Folder,
    workers: "Workers | SandboxPool",
    patience: float,
    progress: "SweepProgress",
    check_interrupt: Callable[[], None],
) -> None:
    plan = state.plan
    destination = Destination(pickle.dumps(folder), pickle.dumps(state.manifest), folder.draft(b""))
    workers.inputs = {**plan.shared_inputs(), DESTINATION: destination}
    for name in plan.outside_methods:
        workers.check_method(name, check_interrupt)
    progress.start()
    with Writer(folder, state.manifest) as writer:
        dispatcher = Dispatcher(workers, plan, state.finished, writer, progress.add, patience)
        dispatcher.run(check_interrupt)
    progress.close()
    complete_columns(Reader(folder))
    merge_on_workers(workers, folder, check_interrupt)


@contextmanager
def _deferred_interrupts() -> Iterator[Callable[[], None]]:
    """Put off Ctrl-C and SIGTERM, so that neither lands in the middle of a commit.

    Yields a function that raises KeyboardInterrupt if one has come. A second raises at once.
    """
    received: list[int] = []

    def check() -> None:
        if received:
            raise KeyboardInterrupt

    def handle(number: int, _: Any) -> None:
        check()
        received.append(number)

    on_main = threading.current_thread() is threading.main_thread()
    terminate = getattr(signal, "SIGBREAK", signal.SIGTERM)  # Windows never delivers SIGTERM
    numbers = (signal.SIGINT, terminate) if on_main else ()
    before = [signal.signal(number, handle) for number in numbers]
    try:
        yield check
    except Exception:
        check()  # the signal may have reached the workers too, and their end is not the cause
        raise
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)


class SweepProgress:
    """Shows on standard error how many of `total` runs are done: as a bar, or as lines in a log."""

    def __init__(self, total: int, quiet: bool) -> None:
        self.total = total
        self.quiet = quiet
        self.solved = self.failed = 0
        self.shortage = ""  # why there is no worker
        self.working_seconds = 0.0  # for which there has been one
        self.started = self.closed = False
        self.updated_at = self.logged_at = time.monotonic()
        self.bar = Progress(
            BarColumn(bar_width=None),
            TextColumn("{task.description}", markup=False),
            console=Console(stderr=True),
            disable=quiet or not sys.stderr.isatty(),
        )
        self.task = self.bar.add_task(self._line(), total=total)

    def start(self) -> None:
        """Begin to show progress, unless a wait for workers has begun that already."""
        if self.started:
            return
        self.started = True
        self.updated_at = time.monotonic()
        if not self.bar.disable:
            self.bar.start()
        self._log()

    def close(self) -> None:
        """Show the last line."""
        if self.started and not self.closed:
            self._log()
            if not self.bar.disable:
                self.bar.stop()
        self.closed = True

    def set_shortage(self, reason: str) -> None:
        """Say why there is no worker, or with "" that there is one."""
        if self.closed or not (reason or self.started):
            return
        self.add(0, 0)
        ran_out = bool(reason) and not self.shortage
        self.shortage = reason
        if not self.started:
            self.start()
        elif ran_out:
            self._log()
        self.add(0, 0)

    def add(self, solved: int, failed: int) -> None:
        """Count these runs, and refresh the display."""
        self.solved += solved
        self.failed += failed
        now = time.monotonic()
        if self.started and not self.shortage:
            self.working_seconds += now - self.updated_at
        self.updated_at = now
        if not self.bar.disable:
            done = self.solved + self.failed
            self.bar.update(self.task, completed=done, description=self._line())
        if self.started and now - self.logged_at > LOG_SECONDS:
            self._log()

    def _log(self) -> None:
        self.logged_at = time.monotonic()
        if self.bar.disable and not self.quiet:
            print(self._line(), file=sys.stderr, flush=True)

    def _line(self) -> str:
        done = self.solved + self.failed
        line = f"{done:,}/{self.total:,} runs, {self.solved:,} solved, {self.failed:,} failed"
        if self.shortage:
            line += f", no workers: {self.shortage}"
        elif 0 < done < self.total:
            seconds_left = self.working_seconds * (self.total - done) / done
            line += f", {timedelta(seconds=round(seconds_left))} left"
        return line
