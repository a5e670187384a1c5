"""Feeding chunks to the workers, a few at a time, and passing their results to the writer.

A chunk that fails is tried again in pieces, until the run at fault is alone. That run is then
stored with what happened to it. Trouble that is no run's fault stops the sweep, and is not stored.

A run does not depend on the others in its batch, so no way of cutting the chunks changes a result.
"""

import math
import pickle
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from threading import Semaphore, Thread
from typing import TYPE_CHECKING, Any

from runner.errors import SweepError
from runner.execution.rows import DESTINATION, Delivery, enclose, tabulate_failure
from runner.execution.sizing import ChunkQueue, tasks_in_flight
from runner.planning.plan import Chunk, Plan
from runner.storage.fingerprint import not_reproducible
from runner.storage.folder import Folder
from runner.storage.keys import Range
from runner.storage.parts import Receipt
from runner.storage.reader import Reader
from runner.storage.writer import Merge, Writer, plan_merges

if TYPE_CHECKING:  # Dask is slow to import, and a small sweep does not need it
    from runner.execution.pool import SandboxPool
    from runner.execution.workers import Workers

Task = Any  # the future that `submit` returns, which is Dask's or the standard library's

FETCHES = 32  # results that may be on their way to the client, or waiting there, at once
# A chunk of several runs that seems to hang is only cut up, so we need not wait the full limit.
SUSPECTED_HANG_SECONDS = 10.0
# How often a single run is tried, by the kind of its failure. The later ones may be accidents.
TRIES = {
    "time_limit": 1,
    "model_error": 1,
    "exhausted": 1,
    "crashed": 2,
    "not_loaded": 3,
    "interrupt": 3,
}


class Dispatcher:
    """Runs the chunks of a plan that are not `finished`.

    `patience` is the seconds for which the cluster may have no workers. `report` is called often,
    with the numbers of runs that have been solved and that have failed since its last call.
    """

    def __init__(
        self,
        workers: "Workers | SandboxPool",
        plan: Plan,
        finished: list[Range],
        writer: Writer,
        report: Callable[[int, int], None],
        patience: float,
    ) -> None:
        self.workers = workers
        self.plan = plan
        self.writer = writer
        self.report = report
        self.patience = patience
        self.queue = ChunkQueue(plan, finished)
        self.running: dict[Task, Chunk] = {}
        self.done: SimpleQueue[Task | None] = SimpleQueue()  # None tells a fetcher to end
        self.room = Semaphore(FETCHES)
        self.arrived: SimpleQueue[tuple[Task, Any]] = SimpleQueue()
        self.failures = Counter[Range]()  # of single runs
        self.threads = 0
        self.counted_at = -math.inf
        self.workers_seen_at = time.monotonic()

    def run(self, check_interrupt: Callable[[], None]) -> None:
        for _ in range(FETCHES):
            Thread(target=self._fetch, daemon=True).start()
        try:
            self._submit_more()
            while self.running:
                self._collect_one(timeout=0.5)
                self.writer.tick()
                self.report(0, 0)
                check_interrupt()
                self._submit_more()
        except (SweepError, KeyboardInterrupt):
            while not self.arrived.empty():  # keep what has arrived
                future, outcome = self.arrived.get()
                if isinstance(outcome, tuple) and outcome[0] == "done":
                    self._store(self.running[future], pickle.loads(outcome[1]))
            raise
        finally:
            for future in self.running:
                self.workers.release(future)
            self.room.release(len(self.running) + 1)
            for _ in range(FETCHES):
                self.done.put(None)

    def _submit_more(self) -> None:
        self.workers.check_connection()
        if time.monotonic() - self.counted_at >= self.workers.recount_seconds:
            self._count_workers()
        while len(self.running) < tasks_in_flight(self.threads):
            chunk = self.queue.take(self.threads)
            if chunk is None:
                return
            self._submit(chunk)

    def _count_workers(self) -> None:
        self.counted_at = time.monotonic()
        self.threads = self.workers.count_threads()
        if self.threads:
            self.workers_seen_at = self.counted_at
        waited = self.counted_at - self.workers_seen_at
        if waited > self.patience:
            raise SweepError(f"the cluster has had no workers for {waited:.0f} s")

    def _submit(self, chunk: Chunk) -> None:
        single_run = len(chunk) == 1
        seconds = chunk.solver.time_limit or SUSPECTED_HANG_SECONDS
        if not single_run:
            seconds = min(seconds, SUSPECTED_HANG_SECONDS)
        outside = chunk.method in self.plan.outside_methods
        suspect = f"the method {chunk.method}, or the model," if outside else ""
        inputs = [*chunk.input_names, DESTINATION]
        future = self.workers.submit(
            "solve_chunk", inputs, chunk.for_worker(), seconds, suspect, single_run
        )
        self.running[future] = chunk
        future.add_done_callback(self.done.put)

    def _fetch(self) -> None:
        """Runs on many threads: Dask's `result` takes a round trip, or waits for a lost worker."""
        for future in iter(self.done.get, None):
            self.room.acquire()
            try:
                self.arrived.put((future, future.result()))
            except BaseException as error:
                self.arrived.put((future, error))

    def _collect_one(self, timeout: float) -> None:
        try:
            future, outcome = self.arrived.get(timeout=timeout)
        except Empty:
            return
        self.room.release()
        chunk = self.running.pop(future)
        self.workers.release(future)
        if isinstance(outcome, BaseException):
            outcome = self.workers.outcome_of_error(future, outcome)
        kind, value = outcome
        if kind == "done":
            delivery = pickle.loads(value)
            self.queue.observe(chunk, delivery.runs, delivery.seconds, delivery.nbytes)
            self._store(chunk, delivery)
        elif kind == "lost":
            self.queue.retry(chunk)
        elif kind == "not_reproducible":
            raise not_reproducible(chunk.model, value)
        elif kind == "refused":
            raise SweepError(value)
        else:
            self._handle_failure(chunk, kind, value)

    def _handle_failure(self, chunk: Chunk, kind: str, message: str) -> None:
        if len(chunk) == 1:
            self.failures[chunk.range] += 1
        if kind == "exhausted":
            self.queue.cap(chunk)
        if len(chunk) > 1 or self.failures[chunk.range] < TRIES[kind]:
            self.queue.retry(chunk)
        elif kind == "not_loaded":
            method = f" with {chunk.method}" if chunk.method in self.plan.outside_methods else ""
            raise SweepError(f"a worker cannot load {chunk.model}{method}: {message}")
        elif kind == "interrupt":  # never the model's error, whoever raised it
            raise SweepError(f"a run of {chunk.model} is interrupted each time: {message}")
        else:
            status = "model_error" if kind == "exhausted" else kind
            start = self.plan.start_of(chunk)
            tables = tabulate_failure(chunk.for_worker(), start, status, message)
            self._store(chunk, enclose({chunk.range: tables}, 0.0))

    def _store(self, chunk: Chunk, delivery: Delivery) -> None:
        if isinstance(delivery.content, Receipt):
            done = chunk.between(chunk.first, chunk.first + delivery.runs)
            self.writer.add(done.range, delivery.content)
        else:
            for batch, tables in delivery.content.items():
                self.writer.add(batch, tables)
        self.report(delivery.solved, delivery.runs - delivery.solved)


def merge_on_workers(
    workers: "Workers | SandboxPool", folder: Folder, check_interrupt: Callable[[], None]
) -> None:
    """Have the workers merge the folder's small parts. What they cannot merge is left as it is."""
    pending: dict[Task, Merge] = {
        workers.submit("call", [DESTINATION], merge, "merge_parts"): merge
        for merge in plan_merges(Reader(folder))
    }
    try:
        while pending and workers.count_threads():
            with suppress(Exception):  # this only waits; the check below tells what happened
                next(iter(pending)).exception(timeout=1.0)
            check_interrupt()
            for future in [future for future in pending if future.done()]:
                merge = pending.pop(future)
                failed = future.cancelled() or future.exception() is not None
                kind, value = ("lost", b"") if failed else future.result()
                receipt = pickle.loads(value) if kind == "done" else None
                if receipt is not None:
                    merge.finish(folder, receipt)
    finally:
        for future in pending:
            workers.release(future)
