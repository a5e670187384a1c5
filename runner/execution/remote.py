"""Calling our own code on workers, and making sure that they have the same code as we do.

Dask unpickles a task on the scheduler too, and a function pickled under one Python can kill a
worker under another. So all that we ever submit is the builtin `eval`, one of the fixed expressions
below, and plain data. The scheduler then needs no equisweep, and a worker without it says so.
"""

import asyncio
import time
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from distributed import Client, Future
from distributed.core import Status
from distributed.deploy.spec import ProcessInterface

from problems.errors import InputTypeError
from runner.errors import SweepError
from runner.execution.worker.cargo import Cargo
from runner.execution.worker.task import identity
from runner.planning.parcels import Parcel

_TASK = "__import__('importlib').import_module('runner.execution.worker.task')"
ANSWER_SECONDS = 30.0  # after which a silent scheduler counts as lost


class Remote:
    """One sweep's use of a cluster."""

    def __init__(self, client: Client, same_python: bool) -> None:
        if not isinstance(client, Client):
            raise InputTypeError(f"client must be a Dask Client, not {type(client).__name__}")
        self.client, self.sweep, self.cargo = client, f"equisweep-{uuid.uuid4().hex}", Cargo()
        self.expected = list(identity()[: 1 + same_python])

    def threads(self) -> int:
        """Raises SweepError if a queue has rejected the job of a worker."""
        if words := _rejection(self.client.cluster):
            raise SweepError(f"the queue rejected a job: {words}")
        return sum(self._workers().values())

    def wait_for_workers(self, seconds: float, check_interrupt: Callable[[], None]) -> None:
        """With a task waiting, since an adaptive cluster starts none without."""
        waiting = self.client.submit(eval, "0", {}, key=f"equisweep-{uuid.uuid4().hex}")
        deadline = time.monotonic() + seconds
        while not self.threads():
            if time.monotonic() > deadline:
                raise SweepError(
                    f"the cluster has no workers after {seconds:g} s; start some with "
                    f"`dask worker {self.client.scheduler.address}`, or raise cluster.timeout"
                )
            time.sleep(0.1)
            check_interrupt()
        waiting.release()

    def stock(self, contents: Iterable[bytes]) -> None:
        """Leave the large ones with the scheduler, so that tasks need only name them."""
        self.cargo = Cargo(contents)
        for key, content in self.cargo.contents.items():
            self._store([self.sweep, key], content, 10 * ANSWER_SECONDS)

    def _store(self, keys: list[str], value: bytes | None, seconds: float) -> None:
        self._ask(lambda: self.client.scheduler.set_metadata(keys=keys, value=value), seconds)

    def check_workers(self) -> None:
        found = self._everywhere(f"{_TASK}.identity()", ANSWER_SECONDS)
        for address, answer in found.items():
            if isinstance(answer, BaseException):
                if not isinstance(answer, OSError):  # which is a worker that has just died
                    raise missing_package(f"the worker {address}", answer)
                continue
            for wanted, has in zip(self.expected, answer, strict=False):
                if wanted != has:
                    raise SweepError(
                        f"the worker {address} has {has}, but this machine has {wanted}"
                    )

    def check_method(self, method: Parcel, check_interrupt: Callable[[], None]) -> None:
        """Have each worker load it. One that leaves meanwhile is excused."""
        pending = {a: self.submit("ask", method, "load", workers=[a]) for a in self._workers()}
        while pending:
            time.sleep(0.05)
            check_interrupt()
            present = self._workers()
            for address, future in list(pending.items()):
                if future.status == "finished":
                    kind, message = future.result()
                    if kind != "done":
                        raise SweepError(
                            f"the worker {address} cannot load the method {method.name}: {message}"
                        )
                if future.done() or address not in present:
                    pending.pop(address).release()

    def submit(self, function: str, value: Any, *arguments: Any, **placement: Any) -> Future:
        names = {"arguments": [self.sweep, self.expected, *self.cargo.dumps(value), *arguments]}
        # A key is also a cache key, so no two tasks may share one.
        key = f"equisweep-{uuid.uuid4().hex}"
        expression = f"{_TASK}.{function}(*arguments)"
        return self.client.submit(eval, expression, names, key=key, **placement)

    def _workers(self) -> dict[str, int]:
        """The threads of each, by address."""
        return dict(self._ask(lambda: self.client.scheduler.ncores(), ANSWER_SECONDS))

    def end(self) -> None:
        with suppress(SweepError):
            if self.cargo.contents:
                self._store([self.sweep], None, 3.0)
            self._everywhere(f"{_TASK}.end({self.sweep!r})", 3.0)

    def _everywhere(self, expression: str, seconds: float) -> dict[str, Any]:
        answers: dict[str, Any] = self._ask(
            lambda: self.client.run(eval, expression, {}, on_error="return"), seconds
        )
        return answers

    def _ask(self, question: Callable[[], Any], seconds: float) -> Any:
        async def ask() -> Any:
            return await asyncio.wait_for(question(), seconds)

        self.check_connection()
        try:
            return self.client.sync(ask)
        except (OSError, RuntimeError, AttributeError):
            raise lost() from None

    def check_connection(self) -> None:
        if self.client.status != "running" or self.client.scheduler is None:
            raise lost()


def _rejection(cluster: Any) -> str | None:
    """Dask only logs why a job did not start, so submit it once more, and see."""
    held = getattr(cluster, "workers", None)
    jobs = list(held.values()) if isinstance(held, dict) else []
    jobs = [j for j in jobs if isinstance(j, ProcessInterface) and j.status == Status.created]
    try:
        for job in jobs:
            cluster.sync(asyncio.wait_for, job, ANSWER_SECONDS)
    except Exception as error:
        for job in jobs:
            job.status = Status.failed  # or the cluster would not close
        words = " ".join(str(error).split("stdout:")[-1].replace("stderr:", "").split())
        return words or " ".join(repr(error).split())
    return None


def lost() -> SweepError:
    return SweepError("the connection to the Dask scheduler was lost")


def missing_package(who: str, error: BaseException) -> SweepError:
    return SweepError(f"{who} lacks {identity()[0]}; install it there ({error})")
