"""The workers of a Dask cluster, and how the client submits `tasks` to them.

Dask unpickles a task on the scheduler too, and a function pickled under one Python can kill a
worker under another. So we submit only built-in functions and plain data: a task is `eval` of a
fixed expression that calls `tasks`. The scheduler then needs no equisweep, and a worker that
lacks it says so.

Many tasks share their inputs, such as the model. A large input becomes a task of its own, whose
future the others take as an argument. Dask then copies it to each worker that needs it, and frees
it when the client goes. `Client.scatter` would do the same, but its data is lost with the workers
that hold it, whereas the scheduler can run a task again.
"""

import asyncio
import math
import pickle
import time
import uuid
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from distributed import Client, Future, KilledWorker

from runner.errors import SweepError
from runner.execution import tasks
from runner.execution.jobs import JobKeeper, is_job_queue
from runner.execution.tasks import Outcome, version_mismatch, versions

TASKS = f"__import__('importlib').import_module({tasks.__name__!r})"
ANSWER_SECONDS = 30.0  # after which a silent scheduler counts as lost
FAREWELL_SECONDS = 3.0  # for the workers to stop their sandboxes
WAVE_SECONDS = 30.0  # workers that die within this time are taken to die of one cause
MAX_WAVES = 10  # of deaths in a row, with no task finished in between
QUIET_SECONDS = 3.0  # a wait for the first worker is shown once it has lasted this long
LARGE_BYTES = 2**12  # a smaller input costs less inside each task than as a task of its own


class Workers:
    """The workers of a cluster, as one sweep uses them. Raises SweepError if the cluster fails.

    `same_python` requires our minor version of Python, as code in a cloudpickle does.
    `report_shortage` is told at each count why there is no worker, or "" if there is one.
    """

    recount_seconds = 4.0  # between two calls of `count_threads`

    def __init__(
        self,
        client: Client,
        same_python: bool,
        report_shortage: Callable[[str], None] = lambda reason: None,
    ) -> None:
        self.client = client
        self.report_shortage = report_shortage
        self.keeper = JobKeeper(client.cluster) if is_job_queue(client.cluster) else None
        self._wave_began = -math.inf
        self._waves = 0  # since a task last finished
        self.sweep = uuid.uuid4().hex
        self.required = list(versions() if same_python else versions()[:1])
        self.inputs: dict[str, Any] = {}
        self._sent: dict[str, bytes | Future] = {}  # each input as a task's argument
        self._threads: dict[str, int] = {}  # by worker's address, when last counted
        self._assigned: dict[Future, str] = {}  # the tasks for which we chose the worker

    def count_threads(self) -> int:
        """Ask the scheduler how many tasks can run at once, and replace jobs that have ended."""
        threads, shortage = self._count()
        self.report_shortage(shortage)
        return threads

    def wait_for_one(self, seconds: float, check_interrupt: Callable[[], None]) -> None:
        """Wait for a worker, with a task pending, or an adaptive cluster would start none."""
        pending = self.client.submit(int, key=_new_key("equisweep"))
        began = time.monotonic()
        while shortage := self._count()[1]:
            waited = time.monotonic() - began
            if waited > seconds:
                command = f"dask worker {self.client.scheduler.address}"
                advice = f"{shortage}, so" if self.keeper else f"start some with `{command}`, or"
                raise SweepError(
                    f"the cluster has no workers after {seconds:g} s; "
                    f"{advice} raise cluster.timeout"
                )
            if waited > QUIET_SECONDS:
                self.report_shortage(shortage)
            time.sleep(0.1 if waited < QUIET_SECONDS else 0.5)
            check_interrupt()
        pending.release()
        self.report_shortage("")

    def check_versions(self) -> None:
        """Refuse a worker with another equisweep. One that joins later is checked by its tasks."""
        for address, answer in self._on_every_worker("versions()", ANSWER_SECONDS).items():
            if isinstance(answer, OSError):  # the worker has just died
                continue
            if isinstance(answer, BaseException):
                raise _missing_package(f"the worker {address}", answer)
            if mismatch := version_mismatch(self.required, answer):
                raise SweepError(f"the worker {address} {mismatch}")

    def check_method(self, name: str, check_interrupt: Callable[[], None]) -> None:
        """Have each worker load an outside method. A worker that leaves meanwhile is excused."""
        pending = {
            address: self.submit("call", [f"method/{name}"], name, "load_method", worker=address)
            for address in self._threads_by_worker()
        }
        while pending:
            time.sleep(0.05)
            check_interrupt()
            present = self._threads_by_worker()
            for address, future in list(pending.items()):
                if future.status == "finished":
                    kind, message = future.result()
                    if kind != "done":
                        raise SweepError(
                            f"the worker {address} cannot load the method {name}: {message}"
                        )
                if future.done() or address not in present:
                    pending.pop(address).release()

    def submit(
        self, task: str, input_names: list[str], job: Any, *arguments: Any, worker: str = ""
    ) -> Future:
        """Run the function `task` of `tasks`, on the given worker or on any.

        `job` is pickled for the sandbox, which also gets those of `self.inputs` that are named.
        The `arguments` are for the worker, and must be plain data.
        """
        inputs = {name: self._as_argument(name) for name in input_names}
        placement: dict[str, Any] = {"workers": [worker]} if worker else {}
        if not worker and self._threads and any(isinstance(v, Future) for v in inputs.values()):
            # Dask would pile the tasks on whichever worker holds the input already.
            placement = {"workers": [self._least_busy()], "allow_other_workers": True}
        pickled = pickle.dumps(job, pickle.HIGHEST_PROTOCOL)
        future = self.client.submit(
            eval,
            f"{TASKS}.{task}(*arguments)",
            {"arguments": [self.sweep, self.required, inputs, pickled, *arguments]},
            key=_new_key("equisweep"),
            **placement,
        )
        if placement:
            self._assigned[future] = placement["workers"][0]
        return future

    def release(self, future: Future) -> None:
        """Forget a task, and cancel it if it has not begun."""
        if future.status == "finished":
            self._waves = 0
            if self.keeper:
                self.keeper.note_progress()
        future.release()

    def outcome_of_error(self, future: Future, error: BaseException) -> Outcome:
        """Return the outcome of a task that has raised, or raise if its runs are not to blame."""
        if isinstance(error, KilledWorker):
            return self._outcome_of_deaths()
        if isinstance(error, ImportError):
            raise _missing_package("a worker", error)
        if future.cancelled():
            raise _connection_lost()
        self.check_connection()
        raise SweepError(f"a worker failed: {type(error).__name__}: {error}")

    def check_connection(self) -> None:
        if self.client.status != "running" or self.client.scheduler is None:
            raise _connection_lost()

    def close(self) -> None:
        """Free the inputs and stop the sandboxes. The client stays open."""
        for sent in self._sent.values():
            if isinstance(sent, Future):
                sent.release()
        with suppress(SweepError):
            self._on_every_worker(f"end_sweep({self.sweep!r})", FAREWELL_SECONDS)

    def _count(self) -> tuple[int, str]:
        """Return the number of threads and, if there are none, the reason."""
        threads = sum(self._threads_by_worker().values())
        reason = self.keeper.tend() if self.keeper else "waiting for one to join the scheduler"
        return threads, "" if threads else reason

    def _outcome_of_deaths(self) -> Outcome:
        """Judge a task that Dask has given up, because it was on several workers as they died.

        When many workers end together, Dask passes an innocent task from one to the next. So only
        the first task of such a wave is suspected, and none where jobs end as a matter of course.
        """
        if time.monotonic() - self._wave_began < WAVE_SECONDS:
            return "lost", ""
        self._wave_began = time.monotonic()
        if not self.keeper:
            return "crashed", "every worker that took this run died"
        self._waves += 1
        if self._waves >= MAX_WAVES:
            raise SweepError("the workers keep dying before they finish any runs; see their logs")
        return "lost", ""

    def _as_argument(self, name: str) -> bytes | Future:
        """Return an input's pickle if that is small, and else a future of it."""
        sent = self._sent.get(name)
        # Dask gives up on a task that was on several workers as they died, even on this one.
        if sent is None or (isinstance(sent, Future) and sent.status == "error"):
            sent = pickle.dumps(self.inputs[name], pickle.HIGHEST_PROTOCOL)
            if len(sent) > LARGE_BYTES:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Sending large graph")
                    sent = self.client.submit(bytes, sent, key=_new_key("equisweep-input"))
            self._sent[name] = sent
        return sent

    def _least_busy(self) -> str:
        self._assigned = {task: on for task, on in self._assigned.items() if not task.done()}
        load = Counter(self._assigned.values())
        return min(self._threads, key=lambda address: load[address] / self._threads[address])

    def _threads_by_worker(self) -> dict[str, int]:
        self._threads = dict(self._ask(lambda: self.client.scheduler.ncores(), ANSWER_SECONDS))
        return self._threads

    def _on_every_worker(self, call: str, seconds: float) -> dict[str, Any]:
        """Call a function of `tasks`, and return each worker's answer or exception."""
        code = f"{TASKS}.{call}"
        return dict(self._ask(lambda: self.client.run(eval, code, {}, on_error="return"), seconds))

    def _ask(self, question: Callable[[], Any], seconds: float) -> Any:
        """Await `question()` in Dask's event loop, since its blocking calls have no time limit."""

        async def ask() -> Any:
            return await asyncio.wait_for(question(), seconds)

        self.check_connection()
        try:
            return self.client.sync(ask)
        except (OSError, RuntimeError, AttributeError):
            raise _connection_lost() from None


def _new_key(prefix: str) -> str:
    """Dask caches results by key, so no two tasks may share one."""
    return f"{prefix}-{uuid.uuid4().hex}"


def _connection_lost() -> SweepError:
    return SweepError("the connection to the Dask scheduler was lost")


def _missing_package(who: str, error: BaseException) -> SweepError:
    return SweepError(f"{who} lacks {versions()[0]}; install it there ({error})")
