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
from runner.planning.plan import Chunk, Plan
from runner.storage.store import Store
from runner.storage.tables import Tables, failed

# A hang in a chunk of several runs is only a suspicion, so we wait less for it than for a lone run.
SUSPICION_SECONDS = 10.0
TRIES = {"time_limit": 1, "model_error": 1, "crashed": 2, "unprepared": 3}  # of a lone run
CENSUS_SECONDS = 1.0


class Dispatcher:
    def __init__(
        self, cluster: remote.Remote, plan: Plan, store: Store, progress: Progress
    ) -> None:
        self.cluster, self.plan, self.store, self.progress = cluster, plan, store, progress
        self.pacer = Pacer(plan.chunks(store.done))
        self.flying: dict[Future, Chunk] = {}
        self.landed: SimpleQueue[tuple[Future, Any]] = SimpleQueue()
        self.failures = Counter[tuple[str, int]]()
        self.window, self.counted, self.staffed = 0, 0.0, time.monotonic()

    def run(self, check_interrupt: Callable[[], None]) -> None:
        try:
            while self._fill():
                self._collect(timeout=0.1)
                self.store.tick()
                self.progress.tick()
                check_interrupt()
        except (SweepError, KeyboardInterrupt):
            while not self.landed.empty():  # keep what has arrived
                future, outcome = self.landed.get()
                if isinstance(outcome, tuple) and outcome[0] == "done":
                    self._keep(self.flying[future], pickle.loads(outcome[1])[0])
            raise
        finally:
            for future in self.flying:
                future.release()

    def _fill(self) -> bool:
        """Top up the window; return whether anything is still in flight."""
        self.cluster.check_connection()
        if (now := time.monotonic()) - self.counted > CENSUS_SECONDS:
            threads = self.cluster.threads()
            self.window, self.counted = 2 * threads + 1, now
            self.staffed = now if threads else self.staffed
            if now - self.staffed > 4 * self.plan.settings.cluster.timeout:
                raise SweepError(f"the cluster has had no workers for {now - self.staffed:.0f} s")
        while len(self.flying) < self.window and (chunk := self.pacer.take()) is not None:
            limit = chunk.solver.time_limit or SUSPICION_SECONDS
            limit = limit if len(chunk) == 1 else min(limit, SUSPICION_SECONDS)
            future = self.cluster.submit(pickle.dumps(chunk), limit)
            self.flying[future] = chunk
            future.add_done_callback(self._fetch)
        return bool(self.flying)

    def _fetch(self, future: Future) -> None:
        """On a thread of Dask's, since fetching can block for as long as a worker is missing."""
        try:
            self.landed.put((future, future.result()))
        except BaseException as error:
            self.landed.put((future, error))

    def _collect(self, timeout: float) -> None:
        try:
            future, outcome = self.landed.get(timeout=timeout)
        except Empty:
            return
        chunk = self.flying.pop(future)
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
            self.failures[chunk.cell, chunk.first] += 1
        if len(chunk) > 1 or self.failures[chunk.cell, chunk.first] < TRIES[kind]:
            self.pacer.retry(chunk)
        elif kind == "unprepared":
            raise SweepError(f"a worker cannot load {chunk.model.name}: {message}")
        else:
            self._keep(chunk, failed(chunk, self.plan.starts(chunk), kind, message))

    def _keep(self, chunk: Chunk, tables: Tables) -> None:
        self.store.add(chunk, tables)
        self.progress.add(tables.runs)
