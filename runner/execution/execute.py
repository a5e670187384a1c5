"""One sweep from end to end: the folder, the cluster, and the ways in which it can stop."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from itertools import count
from pathlib import Path
from typing import Any

from runner.config.printing import to_yaml
from runner.errors import SweepError
from runner.execution.progress import Progress
from runner.planning.plan import Plan
from runner.planning.recheck import recheck
from runner.planning.resume import Outset, outset
from runner.storage import columns, reader, writer
from runner.storage.folder import Folder
from runner.storage.keys import Range
from runner.storage.writer import Writer
from runner.terminal import note


def default_folder() -> Path:
    stamp = time.strftime("%Y-%m-%d_%H-%M-%S")
    candidates = (Path("results", stamp + (f"_{i}" if i > 1 else "")) for i in count(1))
    return next(path for path in candidates if not path.exists())


def execute(plan: Plan, folder: Path, resume: str, client: Any = None, quiet: bool = False) -> None:
    """Add the runs of this plan that the folder lacks. `resume` says how to go on after a stop."""
    try:
        with _interrupts() as check, _opened(folder, plan) as (out, agreed):
            plan, finished = agreed.plan, agreed.finished
            if missing := sum(len(gap) for _, gap in plan.missing(finished)):
                _run(plan, finished, out, client, Progress(missing, quiet), check)
    except (SweepError, KeyboardInterrupt) as stop:
        stop.add_note(f"Finished runs are saved in {folder}. To resume: {resume}")
        raise


@contextmanager
def _opened(path: Path, plan: Plan) -> Iterator[tuple[Writer, Outset]]:
    """A writer for the folder, locked and ready for this plan, and what it holds."""
    reader.previous(path)  # before we leave a lock file in a stranger's folder
    folder = Folder(path)
    with folder.locked():
        stored = reader.previous(path)
        agreed = outset(plan, stored)
        if stored is not None:
            recheck(agreed.plan, stored)
        files = agreed.files | {"config.yaml": to_yaml(plan.settings).encode()}
        writer.prepare(folder, agreed.manifest, files)
        for prefix, key in (("param_", "parameters"), ("output_", "outputs")):
            for name, title in columns.titles(prefix, agreed.manifest[key]).items():  # type: ignore[literal-required]
                if title != prefix + name:
                    note(f"SQL ignores letter case, so {name} has the column {title}")
        with Writer(folder, agreed.manifest) as out:
            yield out, agreed
        writer.harmonise(reader.Reader(path))


def _run(
    plan: Plan,
    finished: list[Range],
    out: Writer,
    client: Any,
    progress: Progress,
    check: Callable[[], None],
) -> None:
    from runner.execution.cluster import connected  # Dask is slow to import
    from runner.execution.dispatch import Dispatcher
    from runner.execution.remote import Remote

    settings = plan.settings.cluster
    with connected(settings) if client is None else nullcontext(client) as client:
        parcels = [*(case.model for case in plan.cases), *plan.methods]
        cluster = Remote(client, same_python=any(parcel.kind == "pickle" for parcel in parcels))
        deadline = time.monotonic() + settings.timeout
        while not cluster.threads():
            if time.monotonic() > deadline:
                raise SweepError(
                    f"the cluster has no workers after {settings.timeout:g} s; start some with "
                    f"`dask worker {client.scheduler.address}`, or raise cluster.timeout"
                )
            time.sleep(0.1)
            check()
        cluster.check_workers()
        try:
            for method in plan.methods:
                if method.name in plan.outside:
                    cluster.check_method(method, check)
            with progress:
                Dispatcher(cluster, plan, finished, out, progress).run(check)
        finally:
            cluster.end()
            out.commit()  # before the cluster takes its time to close


@contextmanager
def _interrupts() -> Iterator[Callable[[], None]]:
    """Put off Ctrl-C and SIGTERM until the function that this yields is called, which raises.

    So none lands in the middle of a commit. A second Ctrl-C raises at once.
    """
    received: list[int] = []

    def check() -> None:
        if received:
            raise KeyboardInterrupt

    def handle(number: int, _: Any) -> None:
        check()
        received.append(number)

    on_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if on_main else ()
    before = [signal.signal(number, handle) for number in numbers]
    try:
        yield check
    except Exception:
        check()  # the signal may have reached the workers too, and their end is not the cause
        raise
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)
