"""One sweep from end to end: the folder, the cluster, and the ways in which it can stop."""

import pickle
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from itertools import count
from pathlib import Path
from typing import Any

from problems.errors import InputError
from runner.config.printing import to_yaml
from runner.errors import SweepError
from runner.execution.progress import Progress
from runner.execution.worker.delivery import Destination
from runner.places import Place
from runner.planning.plan import Plan
from runner.planning.recheck import recheck
from runner.planning.resume import Outset, outset
from runner.storage import columns, reader, writer
from runner.storage.bucket import folder_at
from runner.storage.folder import Folder
from runner.storage.merging import merges
from runner.storage.reader import Reader
from runner.storage.writer import Writer
from runner.terminal import note

QUEUE_SECONDS = 3600.0


def default_folder() -> Path:
    stamp = time.strftime("%Y-%m-%d_%H-%M-%S")
    candidates = (Path("results", stamp + (f"_{i}" if i > 1 else "")) for i in count(1))
    return next(path for path in candidates if not path.exists())


def execute(plan: Plan, out: Place, resume: str, client: Any = None, quiet: bool = False) -> None:
    """Add the runs of this plan that the folder lacks. `resume` says how to go on after a stop."""
    folder = folder_at(out)
    try:
        with _interrupts() as check, _opened(folder, plan) as agreed:
            plan = agreed.plan
            if missing := sum(len(gap) for _, gap in plan.missing(agreed.finished)):
                with _cluster(plan, client, check) as (cluster, patience):
                    _run(agreed, folder, cluster, patience, Progress(missing, quiet), check)
            for merge in merges(Reader(folder)):  # that no worker could do
                check()
                merge.finish(folder, merge.draft(folder))
    except (SweepError, KeyboardInterrupt) as stop:
        stop.add_note(f"{_saved(plan, folder)} To resume: {resume}")
        raise


def _saved(plan: Plan, folder: Folder) -> str:
    """By what the folder holds, and not by what we meant to write."""
    try:
        stored = reader.previous(folder)
    except (InputError, SweepError):
        return f"{folder} cannot be read, to count the runs that are saved."
    missing = sum(len(gap) for _, gap in plan.missing(stored.finished() if stored else []))
    return f"{plan.runs - missing:,} of {plan.runs:,} runs are saved in {folder}."


@contextmanager
def _opened(folder: Folder, plan: Plan) -> Iterator[Outset]:
    """What the folder holds, while it is locked and ready for this plan."""
    reader.previous(folder)  # before we leave a lock file in a stranger's folder
    with folder.locked():
        stored = reader.previous(folder)
        agreed = outset(plan, stored)
        if stored is not None:
            recheck(agreed.plan, stored)
        files = agreed.files | {"config.yaml": to_yaml(plan.settings).encode()}
        writer.prepare(folder, agreed.manifest, files)
        for names in (agreed.manifest["parameters"], agreed.manifest["outputs"]):
            prefix = "output_" if names is agreed.manifest["outputs"] else "param_"
            for name, title in columns.titles(prefix, names).items():
                if title != prefix + name:
                    note(f"SQL ignores letter case, so {name} has the column {title}")
        yield agreed


@contextmanager
def _cluster(plan: Plan, client: Any, check: Callable[[], None]) -> Iterator[tuple[Any, float]]:
    """With workers that are fit for the plan; and the seconds for which it may lack any."""
    from runner.execution.cluster import connected  # Dask is slow to import
    from runner.execution.remote import Remote

    settings = plan.settings.cluster
    # The caller's own cluster may be waiting in a queue, and `sweep` has no timeout to raise.
    seconds = QUEUE_SECONDS if getattr(client, "cluster", None) else settings.timeout
    with connected(settings) if client is None else nullcontext(client) as client:
        parcels = [*(case.model for case in plan.cases), *plan.methods]
        cluster = Remote(client, same_python=any(parcel.kind == "pickle" for parcel in parcels))
        cluster.wait_for_workers(seconds, check)
        cluster.check_workers()
        try:
            yield cluster, 4 * seconds
        finally:
            cluster.end()


def _run(
    agreed: Outset,
    folder: Folder,
    cluster: Any,
    patience: float,
    progress: Progress,
    check: Callable[[], None],
) -> None:
    from runner.execution.dispatch import Dispatcher, merge_on_workers

    plan = agreed.plan
    destination = Destination(
        pickle.dumps(folder), pickle.dumps(agreed.manifest), folder.draft(b"")
    )
    contents = [c for case in plan.cases for c in (case.model.content, case.sent, case.probed)]
    cluster.stock([destination.manifest, *contents, *(method.content for method in plan.methods)])
    for method in plan.methods:
        if method.name in plan.outside:
            cluster.check_method(method, check)
    with Writer(folder, agreed.manifest) as out, progress:
        Dispatcher(cluster, plan, agreed.finished, out, progress, destination, patience).run(check)
    writer.harmonise(Reader(folder))
    merge_on_workers(cluster, folder, destination, check)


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
