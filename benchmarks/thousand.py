"""A simulation: can one client keep 1,000 worker threads busy, on runs as cheap as kojshin's?

python benchmarks/thousand.py [THREADS, a multiple of 250] [SECONDS of work for each]

These are real: the plan, the dispatcher, the writer with its renames, Dask's client, a Dask
scheduler in a process of its own, and Dask's workers, over TCP on loopback.

These are not: the workers have 50 threads each, and five share a process. A task solves nothing. It
sleeps as long as its batches would take, by the CPU time of `solve_many` that we measure first,
times a random factor from 0.8 to 1.2. Its two drafts hold only the numbers of its runs. So nothing
is learnt about a network, a disk under load, or the merging of small parts.

A thread is busy only for the time that its chunk should take, even if it sleeps longer.
"""

import asyncio
import logging
import pickle
import random
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import dask
import numpy as np
import psutil
from distributed import Client, Scheduler, Worker
from threadpoolctl import threadpool_limits

sys.path[0] = str(Path(__file__).resolve().parents[1])

from benchmarks.common import machine, target, timed
from problems import load
from runner import sweep
from runner.config.settings import Settings, StartSource
from runner.execution import tasks
from runner.execution.cluster import DASK_SETTINGS, LOOPBACK
from runner.execution.dispatch import Dispatcher
from runner.execution.rows import DESTINATION, Delivery, Destination
from runner.execution.sizing import MAX_PART_BYTES, next_batch
from runner.execution.workers import Workers
from runner.planning.inspection import make_plan
from runner.planning.plan import MAX_BATCH, Plan
from runner.planning.resume import resume_state
from runner.starts import generate_starts
from runner.storage.folder import SCRATCH, Folder
from runner.storage.parts import DATASETS, Part, Receipt
from runner.storage.reader import Reader
from runner.storage.writer import Writer, prepare_folder
from solvers import solve_many

THREADS_PER_WORKER, WORKERS_PER_PROCESS = 50, 5
SERVER: dict[str, Any] = {"protocol": "tcp", **LOOPBACK}


@dataclass(frozen=True)
class Cost:
    batch_seconds: float
    run_seconds: float
    run_bytes: int


def measured_cost(scratch: Path) -> Cost:
    """The least of three tries. It leaves out making and writing the tables, so it errs low."""
    problem = load("kojshin")
    starts = generate_starts(StartSource("random"), problem, 0, 0, MAX_BATCH)
    few, many = (
        min(timed(partial(solve_many, problem, starts[:count]))[0] for _ in range(3))
        for count in (1, MAX_BATCH)
    )
    stored = Reader(sweep("kojshin", starts=1000, out=scratch / "sample", quiet=True))
    nbytes = sum(stored.rows(data, name).nbytes for data in DATASETS for name in stored.names[data])
    return Cost(few, (many - few) / MAX_BATCH, nbytes // 1000)


def sleep_through_chunk(
    cost: Cost, log: Path, _: str, __: list[str], inputs: Mapping[str, bytes], job: bytes, *___: Any
) -> tasks.Outcome:
    """Stands in for `tasks.solve_chunk`, and sizes batches and stops early as `solving` does."""
    began, chunk, slowness = time.time(), pickle.loads(job), random.uniform(0.8, 1.2)
    first, size, seconds, nbytes = chunk.first, chunk.first_batch, 0.0, 0
    while first < chunk.stop and seconds <= chunk.max_seconds and nbytes < MAX_PART_BYTES:
        batch = chunk.between(first, min(first + size, chunk.stop))
        took = slowness * (cost.batch_seconds + len(batch) * cost.run_seconds)
        seconds, nbytes = seconds + took, nbytes + len(batch) * cost.run_bytes
        first, size = batch.stop, next_batch(batch, took, len(batch) * cost.run_bytes)
    folder = pickle.loads(pickle.loads(inputs[DESTINATION]).folder)
    part = Part.of([chunk.range._replace(stop=first)])
    receipt = Receipt({f"{data}/{part.name}": f"{SCRATCH}/{uuid.uuid4()}" for data in DATASETS})
    for draft in receipt.drafts.values():
        Path(folder.address(draft)).write_text(f"{chunk.first} {first}")
    with log.open("a") as file:
        file.write(f"{began} {began + seconds}\n")
    time.sleep(max(0.0, began + seconds - time.time()))
    return "done", pickle.dumps(Delivery(receipt, part.runs, part.runs, nbytes, seconds))


def serve_scheduler(file: str) -> None:
    async def serve() -> None:
        async with Scheduler(port=0, scheduler_file=file, **SERVER) as scheduler:
            await scheduler.finished()

    logging.disable(logging.WARNING)
    asyncio.run(serve())


def serve_workers(address: str, cost: Cost, log: Path) -> None:
    async def serve() -> None:
        options: dict[str, Any] = {"nthreads": THREADS_PER_WORKER, "memory_limit": 0, **SERVER}
        workers = [await Worker(address, **options) for _ in range(WORKERS_PER_PROCESS)]
        await workers[0].finished()

    logging.disable(logging.WARNING)
    tasks.solve_chunk = partial(sleep_through_chunk, cost, log)
    with dask.config.set(DASK_SETTINGS):
        asyncio.run(serve())


@contextmanager
def started(function: Any, *arguments: Any) -> Iterator[psutil.Process]:
    process = get_context("spawn").Process(target=function, args=arguments, daemon=True)
    process.start()
    try:
        yield psutil.Process(process.pid)
    finally:
        process.kill()
        process.join()


def cpu_seconds(processes: list[psutil.Process]) -> float:
    return float(sum(sum(process.cpu_times()[:2]) for process in processes))


def dispatch(plan: Plan, folder: Folder, client: Client) -> list[tuple[float, float]]:
    """Solve the plan as `execute` does, short of merging. Return the client's MB, by the second."""
    process = psutil.Process()
    memory = [(time.time(), process.memory_info().rss / 2**20)]

    def watch(*_: Any) -> None:
        if time.time() > memory[-1][0] + 1:
            memory.append((time.time(), process.memory_info().rss / 2**20))

    with folder.locked(), closing(Workers(client, same_python=False)) as workers:
        state = resume_state(plan, None)
        prepare_folder(folder, state.manifest, state.files)
        described = Destination(pickle.dumps(folder), pickle.dumps(state.manifest), "")
        workers.inputs = {**plan.shared_inputs(), DESTINATION: described}
        with Writer(folder, state.manifest) as writer:
            Dispatcher(workers, plan, [], writer, watch, 60.0).run(lambda: None)
        return [*memory, (time.time(), process.memory_info().rss / 2**20)]


def simulate(scratch: Path, threads: int, seconds: float) -> None:
    cost = measured_cost(scratch)
    runs = int(threads * seconds / cost.run_seconds)
    print(
        f"kojshin costs {1e6 * cost.run_seconds:.1f} us and {cost.run_bytes} bytes a run, and "
        f"{1e3 * cost.batch_seconds:.1f} ms a batch; {runs:,} runs on {threads:,} threads"
    )
    starts = StartSource("random", count=runs)
    plan = make_plan(Settings(problem=["kojshin"], method=["auto"], starts=starts), ["kojshin"])
    folder, log, file = Folder(scratch / "out"), scratch / "log", str(scratch / "scheduler.json")
    count = threads // THREADS_PER_WORKER
    with ExitStack() as stack:
        scheduler = stack.enter_context(started(serve_scheduler, file))
        client = stack.enter_context(Client(scheduler_file=file, timeout=60))
        workers = [
            stack.enter_context(started(serve_workers, client.scheduler.address, cost, log))
            for _ in range(count // WORKERS_PER_PROCESS)
        ]
        client.wait_for_workers(count, timeout=120)
        processes = {"client": [psutil.Process()], "scheduler": [scheduler], "workers": workers}
        before = {name: cpu_seconds(group) for name, group in processes.items()}
        times, megabytes = np.transpose(dispatch(plan, folder, client))
        cpu = {name: cpu_seconds(group) - before[name] for name, group in processes.items()}
        time.sleep(2)  # for the scheduler to hear that the last tasks are released
        kept = client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))

    began, ended = np.loadtxt(log).T
    wall = times[-1] - times[0]
    print(f"{len(began):,} chunks in {wall:.0f} s, the longest {max(ended - began):.0f} s")
    for name, spent in cpu.items():
        print(f"{name}: {spent / wall:.0%} of a core, {1e3 * spent / len(began):.1f} ms a chunk")
    print(f"tasks that the scheduler still holds: {kept}")
    print(f"load of the machine: {psutil.getloadavg()[0]:.1f}")

    def busy(since: float, until: float) -> float:
        spans = np.clip(ended, since, until) - np.clip(began, since, until)
        return float(spans.sum() / threads / (until - since))

    edges = np.linspace(times[0], times[-1], 21)
    print("% busy, by twentieths:", *(f"{100 * busy(*edges[i : i + 2]):.0f}" for i in range(20)))
    target(
        "busy share, from the first chunk to the last rename",
        busy(began.min(), times[-1]),
        ">=",
        0.9,
    )
    early = megabytes[times < times[0] + wall / 3].max()
    peak = megabytes.max()
    print(f"client: {megabytes[0]:.0f} MB at first, {early:.0f} after a third, {peak:.0f} at most")
    target("client's peak memory, whole sweep / first third", peak / early, "<=", 1.1)

    parts = Path(folder.address("runs")).glob("part-*")
    firsts, stops = np.sort([[*map(int, part.read_text().split())] for part in parts], axis=0).T
    assert [*firsts, runs] == [0, *stops]
    print(f"each run is in one of {len(firsts):,} parts")


if __name__ == "__main__":
    print(machine())
    threads = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    seconds = float(sys.argv[2]) if len(sys.argv) > 2 else 150.0
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        simulate(Path(scratch), threads, seconds)
