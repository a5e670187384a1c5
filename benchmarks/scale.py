"""How a sweep scales with its runs and its workers, and how much one client can take.

python benchmarks/scale.py
"""

import pickle
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

import psutil
from threadpoolctl import threadpool_limits

sys.path[0] = str(ROOT := Path(__file__).resolve().parents[1])

from benchmarks.common import machine, target
from problems import load
from runner import sweep
from runner.config.settings import Cluster, Starts
from runner.execution.cluster import connected
from runner.execution.remote import Remote
from runner.starts.sequences import generate
from solvers import solve_many


def watched(
    count: int, folder: Path, job: list[str] | None = None, workers: int = 2
) -> tuple[float, float, float]:
    """A sweep's seconds, and the peak MB of the client and of any process."""
    job = job or ["problem=kojshin", "starts=random", f"starts.count={count}"]
    began, peaks, cpu = time.perf_counter(), dict[int, float](), 0.0
    command = [sys.executable, "-m", "runner", *job, f"out={folder}", f"cluster.workers={workers}"]
    with psutil.Popen(
        command, cwd=ROOT, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as client:
        while client.poll() is None:
            with suppress(psutil.Error):
                cpu = sum(client.cpu_times()[:2])
                for process in [client, *client.children(recursive=True)]:
                    peaks[process.pid] = max(
                        peaks.get(process.pid, 0), process.memory_info().rss / 2**20
                    )
            time.sleep(0.05)
        assert client.returncode == 0
    seconds, files = time.perf_counter() - began, list(folder.rglob("part-*"))
    print(
        f"{count:,} runs: {seconds:5.1f} s; "
        f"client {peaks[client.pid]:.0f} MB, {cpu:.1f} CPU s; "
        f"{sum(file.stat().st_size for file in files) / 1e6:.0f} MB in {len(files)} files"
    )
    return seconds, peaks[client.pid], max(peaks.values())


def growth(folder: Path) -> None:
    small, large = watched(100_000, folder / "small"), watched(1_000_000, folder / "large")
    target("time, 1,000,000 / 100,000 starts", large[0] / small[0], "<=", 11)
    target("client's memory, 1,000,000 / 100,000 starts", large[1] / small[1], "<=", 1.3)
    target("MB of the largest process", large[2], "<=", 1024)


def bare_seconds(count: int) -> float:
    problem = load("colvdual")
    starts = generate(Starts("random"), problem, 0, 0, count)
    began = time.perf_counter()
    solve_many(problem, starts)
    return time.perf_counter() - began


def speedup(folder: Path) -> None:
    count = int(6000 * 60 / bare_seconds(6000))
    bare, seconds = bare_seconds(count), {}
    for workers in (1, 2):
        with connected(Cluster(workers=workers)) as client:
            began = time.perf_counter()
            sweep("colvdual", starts=count, out=folder / str(workers), client=client, quiet=True)
            seconds[workers] = time.perf_counter() - began
    print(
        f"{count:,} starts of colvdual: bare {bare:.1f} s, "
        f"one worker {seconds[1]:.1f} s, two {seconds[2]:.1f} s"
    )
    with ProcessPoolExecutor(2) as pool:
        halves = max(pool.map(bare_seconds, [count // 2] * 2))
    print(
        f"the machine's own limit: two bare processes are {bare / halves:.2f} times as fast as one"
    )
    target("speed of two workers / one", seconds[1] / seconds[2], ">=", 1.7)
    target("time of two workers / half the bare work", seconds[2] / (bare / 2), "<=", 1.3)


def task_cost(count: int = 500) -> None:
    """CPU in the client and its local scheduler for a task that the worker turns down at once."""
    with connected(Cluster(workers=1)) as client:
        cluster = Remote(client, same_python=False)
        cluster.expected = ["no such version"]
        began = time.process_time()
        for _ in range(count):
            cluster.submit(pickle.dumps(bytes(2000)), 1.0).result()
        print(f"a task costs the client {(time.process_time() - began) / count * 1e3:.1f} ms")


if __name__ == "__main__":
    print(machine())
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        growth(Path(scratch))
        speedup(Path(scratch))
        task_cost()
