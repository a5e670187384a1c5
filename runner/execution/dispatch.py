"""Feeding chunks to the cluster through a bounded window, and their results to the store.

A chunk that fails is retried in pieces until the start at fault is alone, and that start becomes a
row that says what happened. Trouble that is no start's fault stops the sweep and records nothing.
"""

import pickle
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

from distributed import Future, KilledWorker

from runner.errors import SweepError
from runner.execution import remote
from runner.execution.pacing import Pacer
from runner.execution.progress import Progress
from runner.execution.rows import failed
from runner.execution.worker.delivery import Delivery, Destination, delivered
from runner.planning.plan import Chunk, Plan
from runner.storage.fingerprint import unsteady
from runner.storage.folder import Folder
from runner.storage.keys import Range
from runner.storage.merging import merges
from runner.storage.reader import Reader
from runner.storage.writer import Writer

# A hang in a chunk of several runs is only a suspicion, so we wait less for it than for a lone run.
SUSPICION_SECONDS = 10.0
# Of a lone run.
TRIES = {
    "time_limit": 1,
    "model_error": 1,
    "worn": 1,
    "crashed": 2,
    "unprepared": 3,
    "interrupt": 3,
}
CENSUS_SECONDS = 4.0


class Dispatcher:
    def __init__(
        self,
        cluster: remote.Remote,
        plan: Plan,
        finished: list[Range],
        writer: Writer,
        progress: Progress,
        destination: Destination,
        patience: float,
    ) -> None:
        """`patience` is the seconds for which the cluster may have no workers."""
        self.destination, self.patience = destination, patience
        self.cluster, self.plan, self.writer, self.progress = cluster, plan, writer, progress
        self.pacer = Pacer(plan.chunks(finished))
        self.running: dict[Future, Chunk] = {}
        self.arrived: SimpleQueue[tuple[Future, Any]] = SimpleQueue()
        self.failures = Counter[Range]()  # of lone runs
        self.window, self.counted, self.last_seen = 0, 0.0, time.monotonic()

    def run(self, check_interrupt: Callable[[], None]) -> None:
        try:
            while self._fill():
                self._collect(timeout=0.5)
                self.writer.tick()
                self.progress.tick()
                check_interrupt()
        except (SweepError, KeyboardInterrupt):
            while not self.arrived.empty():  # keep what has arrived
                future, outcome = self.arrived.get()
                if isinstance(outcome, tuple) and outcome[0] == "done":
                    self._keep(self.running[future], pickle.loads(outcome[1]))
            raise
        finally:
            for future in self.running:
                future.release()

    def _fill(self) -> bool:
        """Top up the window; return whether anything is still in flight."""
        self.cluster.check_connection()
        if (now := time.monotonic()) - self.counted > CENSUS_SECONDS:
            threads = self.cluster.threads()
            self.window, self.counted = 3 * threads + 1, now
            self.last_seen = now if threads else self.last_seen
            if now - self.last_seen > self.patience:
                raise SweepError(f"the cluster has had no workers for {now - self.last_seen:.0f} s")
        while len(self.running) < self.window and (chunk := self.pacer.take()) is not None:
            limit = chunk.solver.time_limit or SUSPICION_SECONDS
            limit = limit if len(chunk) == 1 else min(limit, SUSPICION_SECONDS)
            outside = chunk.method.name in self.plan.outside
            suspect = f"the method {chunk.method.name}, or the model," if outside else ""
            job = chunk.travelling(), self.destination
            future = self.cluster.submit("run", job, limit, suspect, len(chunk) == 1)
            self.running[future] = chunk
            future.add_done_callback(self._fetch)
        return bool(self.running)

    def _fetch(self, future: Future) -> None:
        """On a thread of Dask's, since fetching can block for as long as a worker is missing."""
        try:
            self.arrived.put((future, future.result()))
        except BaseException as error:
            self.arrived.put((future, error))

    def _collect(self, timeout: float) -> None:
        try:
            future, outcome = self.arrived.get(timeout=timeout)
        except Empty:
            return
        chunk = self.running.pop(future)
        future.release()
        if isinstance(outcome, KilledWorker):
            outcome = "crashed", "every worker that took this run died"
        elif isinstance(outcome, ImportError):
            raise remote.missing_package("a worker", outcome)
        elif isinstance(outcome, BaseException):
            if future.cancelled():
                raise remote.lost()
            self.cluster.check_connection()
            raise SweepError(f"a worker failed: {type(outcome).__name__}: {outcome}")
        kind, value = outcome
        if kind == "done":
            delivery = pickle.loads(value)
            self.pacer.observe(chunk, delivery.seconds, delivery.nbytes)
            self._keep(chunk, delivery)
        elif kind == "unsteady":
            raise unsteady(chunk.model.name, value)
        elif kind == "unfit":
            raise SweepError(value)
        else:
            self._fail(chunk, kind, value)

    def _fail(self, chunk: Chunk, kind: str, message: str) -> None:
        if len(chunk) == 1:
            self.failures[chunk.range] += 1
        if kind == "worn":
            self.pacer.limit(chunk)
        if len(chunk) > 1 or self.failures[chunk.range] < TRIES[kind]:
            self.pacer.retry(chunk)
        elif kind == "unprepared":
            method = f" with {chunk.method.name}" * (chunk.method.name in self.plan.outside)
            raise SweepError(f"a worker cannot load {chunk.model.name}{method}: {message}")
        elif kind == "interrupt":  # never the model's error, whoever raised it
            raise SweepError(f"a run of {chunk.model.name} is interrupted each time: {message}")
        else:
            status = "model_error" if kind == "worn" else kind
            tables = failed(chunk.travelling(), self.plan.start(chunk), status, message)
            self._keep(chunk, delivered(chunk.range, tables, 0.0, None))

    def _keep(self, chunk: Chunk, delivery: Delivery) -> None:
        self.writer.add(chunk.range, delivery.content)
        self.progress.add(delivery.solved, len(chunk))


def merge_on_workers(
    cluster: remote.Remote, folder: Folder, destination: Destination, check: Callable[[], None]
) -> None:
    """Whatever they cannot merge is left as it is."""
    pending = {
        cluster.submit("ask", (merge, destination), "merge"): merge
        for merge in merges(Reader(folder))
    }
    try:
        while pending and cluster.threads():
            with suppress(Exception):  # which its status tells too
                next(iter(pending)).exception(timeout=1.0)
            check()
            for future in [future for future in pending if future.done()]:
                merge = pending.pop(future)
                kind, value = future.result() if future.status == "finished" else ("lost", b"")
                if kind == "done" and (receipt := pickle.loads(value)):
                    merge.finish(folder, receipt)
    finally:
        for future in pending:
            future.release()
