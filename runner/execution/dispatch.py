"""Feeding chunks to the cluster through a bounded window, and their results to the store.

A chunk that fails is retried in pieces until the start at fault is alone, and that start becomes a
row that says what happened. Trouble that is no start's fault stops the sweep and records nothing.
"""

import pickle
import time
from collections import Counter
from collections.abc import Callable
from queue import Empty, SimpleQueue
from typing import Any

from distributed import Future, KilledWorker

from runner.errors import SweepError
from runner.execution import remote
from runner.execution.pacing import Pacer
from runner.execution.progress import Progress
from runner.execution.rows import failed
from runner.planning.plan import Chunk, Plan
from runner.storage.columns import Tables
from runner.storage.keys import Range
from runner.storage.writer import Writer

# A hang in a chunk of several runs is only a suspicion, so we wait less for it than for a lone run.
SUSPICION_SECONDS = 10.0
TRIES = {"time_limit": 1, "model_error": 1, "crashed": 2, "unprepared": 3}  # of a lone run
CENSUS_SECONDS = 1.0


class Dispatcher:
    def __init__(
        self,
        cluster: remote.Remote,
        plan: Plan,
        finished: list[Range],
        writer: Writer,
        progress: Progress,
    ) -> None:
        self.cluster, self.plan, self.writer, self.progress = cluster, plan, writer, progress
        self.pacer = Pacer(plan.chunks(finished))
        self.running: dict[Future, Chunk] = {}
        self.arrived: SimpleQueue[tuple[Future, Any]] = SimpleQueue()
        self.failures = Counter[Range]()  # of lone runs
        self.window, self.counted, self.last_seen = 0, 0.0, time.monotonic()

    def run(self, check_interrupt: Callable[[], None]) -> None:
        try:
            while self._fill():
                self._collect(timeout=0.1)
                self.writer.tick()
                self.progress.tick()
                check_interrupt()
        except (SweepError, KeyboardInterrupt):
            while not self.arrived.empty():  # keep what has arrived
                future, outcome = self.arrived.get()
                if isinstance(outcome, tuple) and outcome[0] == "done":
                    self._keep(self.running[future], pickle.loads(outcome[1])[0])
            raise
        finally:
            for future in self.running:
                future.release()

    def _fill(self) -> bool:
        """Top up the window; return whether anything is still in flight."""
        self.cluster.check_connection()
        if (now := time.monotonic()) - self.counted > CENSUS_SECONDS:
            threads = self.cluster.threads()
            self.window, self.counted = 2 * threads + 1, now
            self.last_seen = now if threads else self.last_seen
            if now - self.last_seen > 4 * self.plan.settings.cluster.timeout:
                raise SweepError(f"the cluster has had no workers for {now - self.last_seen:.0f} s")
        while len(self.running) < self.window and (chunk := self.pacer.take()) is not None:
            limit = chunk.solver.time_limit or SUSPICION_SECONDS
            limit = limit if len(chunk) == 1 else min(limit, SUSPICION_SECONDS)
            outside = chunk.method.name in self.plan.outside
            suspect = f"the method {chunk.method.name}, or the model," if outside else ""
            future = self.cluster.submit(pickle.dumps(chunk.travelling()), limit, suspect)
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
            tables, seconds = pickle.loads(value)
            self.pacer.observe(chunk, seconds, tables.nbytes)
            self._keep(chunk, tables)
        elif kind == "unfit":
            raise SweepError(value)
        else:
            self._fail(chunk, kind, value)

    def _fail(self, chunk: Chunk, kind: str, message: str) -> None:
        if len(chunk) == 1:
            self.failures[chunk.range] += 1
        if len(chunk) > 1 or self.failures[chunk.range] < TRIES[kind]:
            self.pacer.retry(chunk)
        elif kind == "unprepared":
            method = f" with {chunk.method.name}" * (chunk.method.name in self.plan.outside)
            raise SweepError(f"a worker cannot load {chunk.model.name}{method}: {message}")
        else:
            self._keep(chunk, failed(chunk.travelling(), self.plan.start(chunk), kind, message))

    def _keep(self, chunk: Chunk, tables: Tables) -> None:
        self.writer.add(chunk.range, tables)
        self.progress.add(tables.runs)
