"""How a sweep scales with its runs and its workers, and how much one client can take.

python benchmarks/scale.py [growth] [speedup] [client]
"""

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
from runner.config.settings import Cluster, StartSource
from runner.execution.cluster import connected
from runner.starts import generate_starts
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
    starts = generate_starts(StartSource("random"), problem, 0, 0, count)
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


def load_on_client(folder: Path, problem: str, count: int, wanted: int) -> None:
    """CPU seconds of the workers over those of the client, whose process holds the scheduler."""

    def spent() -> tuple[float, float]:
        family = psutil.Process().children(recursive=True)
        return time.process_time(), sum(sum(process.cpu_times()[:4]) for process in family)

    with connected(Cluster(workers=2)) as client:
        sweep(problem, starts=100, out=folder / f"warm-{problem}", client=client, quiet=True)
        tasks, before = client.cluster.scheduler.n_tasks, spent()
        sweep(problem, starts=count, out=folder / problem, client=client, quiet=True)
        ours, theirs = (end - start for start, end in zip(before, spent(), strict=True))
        tasks = client.cluster.scheduler.n_tasks - tasks
    print(f"{problem}: {tasks} chunks, {1e3 * ours / tasks:.0f} ms each for client and scheduler")
    target(f"CPU of workers / client, {theirs:.0f} s / {ours:.2f} s", theirs / ours, ">=", wanted)


if __name__ == "__main__":
    print(machine())
    parts = sys.argv[1:] or ["growth", "speedup", "client"]
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        if "growth" in parts:
            growth(Path(scratch))
        if "speedup" in parts:
            speedup(Path(scratch))
        if "client" in parts:
            load_on_client(Path(scratch), "kojshin", 2_000_000, 8)
            load_on_client(Path(scratch), "colvdual", 300_000, 100)
