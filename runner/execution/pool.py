"""The workers of a small sweep: threads of this process, each with a sandbox.

Starting a Dask cluster takes seconds, which is longer than many sweeps need. A pool carries out the
same `tasks` without one, so its rows are the same, and a fault still costs only its own run.
"""

import pickle
import time
import uuid
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from queue import SimpleQueue
from threading import Thread
from typing import Any

from runner.config.settings import Cluster, Settings
from runner.errors import SweepError
from runner.execution import tasks
from runner.execution.tasks import Outcome
from runner.shipping.sandbox import SOLVING, spare

MAX_RUNS = 10_000  # a sweep with more runs left gets a Dask cluster
GROW_SECONDS = 1.0  # about what another sandbox costs to start


def suits_pool(cluster: Cluster, runs: int) -> bool:
    """Whether this many runs are left to a pool. Any setting of the cluster asks for Dask."""
    return cluster == Cluster() and runs <= MAX_RUNS


def head_start(settings: Settings) -> AbstractContextManager[None]:
    """If the sweep is likely to use a pool, start its first sandbox while the plan is made."""
    runs = (settings.starts.count or 1) * (settings.scenarios.count or 1)
    return spare(SOLVING) if suits_pool(settings.cluster, runs) else nullcontext()


class SandboxPool:
    """Offers the dispatcher what `workers.Workers` does, on this machine and without Dask.

    It has one thread at first, and one for each core if tasks still wait after `GROW_SECONDS`.
    """

    recount_seconds = 0.0  # between two calls of `count_threads`

    def __init__(self) -> None:
        self.sweep = uuid.uuid4().hex
        self.inputs: dict[str, Any] = {}
        self._pickled: dict[str, bytes] = {}  # the inputs
        self._queue: SimpleQueue[tuple[Future[Outcome], Callable[[], Outcome]] | None]
        self._queue = SimpleQueue()  # None tells a thread to end
        self._threads: list[Thread] = []
        self._began = time.monotonic()
        self._grow_to(1)

    def count_threads(self) -> int:
        """Return how many tasks can run at once, after adding threads if it is time to."""
        if time.monotonic() - self._began > GROW_SECONDS and not self._queue.empty():
            from dask.system import CPU_COUNT  # it heeds a container's limit, but is slow to import

            self._grow_to(CPU_COUNT)
        return len(self._threads)

    def check_method(self, name: str, check_interrupt: Callable[[], None]) -> None:
        """Have a sandbox load an outside method."""
        future = self.submit("call", [f"method/{name}"], name, "load_method")
        while not wait([future], timeout=0.05).done:
            check_interrupt()
        kind, message = future.result()
        if kind != "done":
            raise SweepError(f"a worker cannot load the method {name}: {message!s}")

    def submit(
        self, task: str, input_names: list[str], job: Any, *arguments: Any
    ) -> Future[Outcome]:
        """Run the function `task` of `tasks`, with `job` and the named inputs for the sandbox."""
        for name in set(input_names) - self._pickled.keys():
            self._pickled[name] = pickle.dumps(self.inputs[name], pickle.HIGHEST_PROTOCOL)
        inputs = {name: self._pickled[name] for name in input_names}
        pickled = pickle.dumps(job, pickle.HIGHEST_PROTOCOL)
        future: Future[Outcome] = Future()
        work = partial(getattr(tasks, task), self.sweep, [], inputs, pickled, *arguments)
        self._queue.put((future, work))
        return future

    def release(self, future: Future[Outcome]) -> None:
        """Cancel a task if it has not begun."""
        future.cancel()

    def outcome_of_error(self, future: Future[Outcome], error: BaseException) -> Outcome:
        """A task raises only for trouble on this machine, which is no run's fault."""
        raise SweepError(f"a worker failed: {type(error).__name__}: {error}")

    def check_connection(self) -> None:
        """A pool has no connection to lose."""

    def close(self) -> None:
        """Stop the sandboxes, busy or not, and the threads."""
        tasks.end_sweep(self.sweep)
        for _ in self._threads:
            self._queue.put(None)

    def _grow_to(self, count: int) -> None:
        while len(self._threads) < count:
            self._threads.append(Thread(target=self._serve, daemon=True))
            self._threads[-1].start()

    def _serve(self) -> None:
        for future, work in iter(self._queue.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(work())
                except Exception as error:
                    future.set_exception(error)
