"""Let a sweep outlast three walltimes and a scancel on SLURM, and compare it with a calm sweep.

python benchmarks/slurm.py [KEY=VALUE ...]                on the queue that sbatch finds
benchmarks/one_node_slurm.sh python benchmarks/slurm.py   on a throw-away queue

The scheduler listens on loopback, so the jobs must run on this machine. The keys go to the sweeps,
as cluster.factory.queue=short would. A fixed and an adaptive cluster run side by side, for about
seven minutes. Their model sleeps, and so costs little CPU.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyarrow.parquet as pq

sys.path[0] = str(ROOT := Path(__file__).resolve().parents[1])

from benchmarks.common import machine, target
from benchmarks.kills import differences

MODEL = """
import os, time
import equisweep as eq

def F(x):
    if "SLURM_JOB_ID" in os.environ:
        time.sleep(0.05)
    return x**3 - 8

problem = eq.Problem(F, [1.0], jacobian=lambda x: [[3 * x[0] ** 2]], trace=False)
"""
JOB = ["problem=model.py", "starts=random", "starts.count=1100"]
QUEUE = [
    *("cluster=slurm", "cluster.workers=2", "cluster.factory.walltime=00:01:00"),
    *("cluster.factory.cores=2", "cluster.factory.processes=2", "cluster.factory.memory=2GB"),
    "cluster.factory.scheduler_options.host=127.0.0.1",
    "cluster.factory.worker_extra_args=['--host=127.0.0.1','--dashboard-address=127.0.0.1:0']",
]
CANCEL_SECONDS = 25.0  # from the start of the first job
LONGEST_SECONDS = 1200.0


def start(folder: Path, name: str, *keys: str) -> "subprocess.Popen[bytes]":
    command = [sys.executable, "-m", "runner", *JOB, *keys, f"out={name}"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    with (folder / f"{name}.log").open("wb") as log:
        return subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)


def states(job_name: str) -> dict[str, str]:
    """By job id."""
    command = ["squeue", "--me", f"--name={job_name}", "--states=all", "--noheader", "-o", "%i %T"]
    lines = subprocess.check_output(command, text=True).splitlines()
    return dict(line.split() for line in lines)


def disturbed(folder: Path, name: str, *keys: str) -> tuple[float, Counter[str], int]:
    """Run a sweep and cancel its first job. Return its seconds, its jobs' ends, and the cancels."""
    job_name, began = f"equisweep-{name}-{os.getpid()}", time.monotonic()
    sweep = start(folder, name, *QUEUE, f"cluster.factory.job_name={job_name}", *keys)
    seen: dict[str, str] = {}
    running_since, cancels = None, 0
    while sweep.poll() is None:
        time.sleep(2)
        seen |= (present := states(job_name))
        if running := [job for job, state in present.items() if state == "RUNNING"]:
            running_since = running_since or time.monotonic()
            if not cancels and time.monotonic() - running_since > CANCEL_SECONDS:
                subprocess.run(["scancel", running[0]], check=True)
                cancels += 1
        if time.monotonic() - began > LONGEST_SECONDS:
            sweep.terminate()
    assert sweep.returncode == 0, (folder / f"{name}.log").read_text()
    return time.monotonic() - began, Counter(seen.values()), cancels


if __name__ == "__main__":
    print(machine())
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor() as threads:
        folder = Path(scratch)
        (folder / "model.py").write_text(MODEL)
        sweeps = {
            name: threads.submit(disturbed, folder, name, f"cluster.adapt={adapt}", *sys.argv[1:])
            for name, adapt in (("fixed", "false"), ("adaptive", "true"))
        }
        assert start(folder, "calm").wait() == 0, (folder / "calm.log").read_text()
        for name, sweep in sweeps.items():
            seconds, ends, cancels = sweep.result()
            runs = pq.read_table(folder / name / "runs").num_rows
            print(f"{name}: {runs:,} runs in {seconds:.0f} s; its jobs: {dict(ends)}")
            for line in (folder / f"{name}.log").read_text().splitlines():
                if "no workers" in line:
                    print(f"    {line}")
            target(f"walltimes outlasted, {name}", ends["TIMEOUT"], ">=", 3)
            target(f"jobs cancelled by hand, {name}", cancels, ">=", 1)
            differing = differences(str(folder / name), str(folder / "calm"))
            target(f"datasets that differ from the calm sweep's, {name}", differing, "<=", 0)
