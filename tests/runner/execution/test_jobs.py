"""Jobs that end, on a fake SLURM whose jobs start no process; and what a dead client leaves."""

import os
import signal
import sys
import time
from types import SimpleNamespace

import pytest
from distributed import KilledWorker
from helpers import wait_until

from problems.errors import InputError
from runner.config.settings import Cluster
from runner.errors import SweepError
from runner.execution import cluster, execute, jobs, tasks, workers
from runner.execution.jobs import JobKeeper, WholeJobs
from runner.shipping.sandbox import Sandbox, SandboxError

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX shells and signals")

SLURM = {
    "_target_": "dask_jobqueue.SLURMCluster",
    "cores": 2,
    "processes": 2,
    "memory": "1GB",
    "scheduler_options": cluster.LOOPBACK | {"dashboard": False},
}
COMMANDS = {
    "sbatch": "[ -e full ] && echo 'sbatch: error: too many jobs' >&2 && exit 1\n"
    'echo >> submitted; id=$(($(wc -l < submitted))); echo "$id|PENDING|Priority" > job-$id\n'
    "echo Submitted batch job $id",
    "squeue": "[ -e down ] && exit 1; cat job-*; exit 0",
    "scancel": "echo $1 >> cancelled",
}


class FakeQueue:
    """A real SLURMCluster and its keeper. The commands of its queue only edit files."""

    def __init__(self, folder, slurm):
        self.folder, self.cluster, self.keeper = folder, slurm, JobKeeper(slurm)
        self.workers = set()

    def tend(self):
        self.cluster.sync(self._settled)
        return self.keeper.tend()

    async def _settled(self):
        await self.cluster

    def set(self, job, state, working=False):
        (self.folder / f"job-{job}").write_text(f"{job}|{state}\n")
        name = next(name for name, j in self.cluster.workers.items() if j.job_id == str(job))
        (self.workers.add if working else self.workers.discard)(f"{name}-1")


@pytest.fixture
def queue(tmp_path, monkeypatch):
    for name, text in COMMANDS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setattr(jobs, "LONGEST_POLL_SECONDS", 0)
    with cluster.create(Cluster(factory=SLURM)) as slurm:
        fake = FakeQueue(tmp_path, slurm)
        monkeypatch.setattr(type(slurm), "observed", property(lambda _: fake.workers))
        slurm.scale(2)
        assert fake.tend() == "job 1 is PENDING (Priority)"
        yield fake


@pytest.mark.parametrize("had_worker", [True, False])
def test_an_ended_job_is_replaced_for_as_long_as_tasks_finish(queue, had_worker):
    for job, state in enumerate(["TIMEOUT", "CANCELLED", "PREEMPTED", "NODE_FAIL"], start=1):
        queue.set(job, "RUNNING|None", working=had_worker)
        queue.tend()
        queue.keeper.note_progress()
        queue.set(job, f"{state}|None")
        assert queue.tend() == f"job {job} is {state}, and is being replaced"
        assert queue.tend() == f"job {job + 1} is PENDING (Priority)"
    assert len(queue.cluster.plan) == 2


def test_jobs_that_keep_failing_end_the_sweep_with_their_last_words(queue):
    (queue.folder / "slurm-3.out").write_text("Traceback\nNo module named distributed\n")
    words = r"3 jobs in a row .* job 3 is FAILED \(NonZeroExitCode\).* No module named distributed"
    for job in (1, 2):
        queue.set(job, "FAILED|NonZeroExitCode")
        queue.tend()
        queue.tend()
    queue.set(3, "FAILED|NonZeroExitCode")
    with pytest.raises(SweepError, match=words):
        queue.tend()


def test_a_job_is_kept_if_it_is_requeued_or_the_queue_does_not_answer(queue, monkeypatch):
    monkeypatch.setattr(jobs, "RESTART_SECONDS", 0)
    queue.set(1, "RUNNING|None", working=True)
    queue.tend()
    queue.set(1, "PENDING|BeginTime")
    assert queue.tend() == "job 1 is PENDING (BeginTime)"
    (queue.folder / "job-1").unlink()
    (queue.folder / "down").touch()
    assert queue.tend() == "job 1 is PENDING (BeginTime)"
    (queue.folder / "down").unlink()
    assert queue.tend() == "job 1 is no longer in the queue, and is being replaced"


def test_on_another_queue_a_job_is_replaced_once_its_workers_stay_away(queue, monkeypatch):
    queue.keeper.is_slurm = False
    queue.set(1, "RUNNING|None", working=True)
    queue.tend()
    queue.workers.clear()
    assert queue.tend() == "job 1 has lost its workers"
    monkeypatch.setattr(jobs, "RESTART_SECONDS", 0)
    queue.tend()
    assert queue.tend() == "job 2 is submitted"
    assert (queue.folder / "cancelled").read_text() == "1\n"


def test_a_rejection_in_the_middle_of_a_sweep_is_tried_again(queue, monkeypatch):
    queue.set(1, "RUNNING|None", working=True)
    queue.tend()
    (queue.folder / "full").touch()
    queue.set(1, "TIMEOUT|TimeLimit")
    queue.keeper.tend()
    wait_until(lambda: "rejected a job: sbatch: error: too many jobs" in queue.keeper.tend())
    (queue.folder / "full").unlink()
    monkeypatch.setattr(jobs, "PAUSE_SECONDS", 0)
    queue.keeper.tend()
    assert queue.tend() == "job 2 is PENDING (Priority)"


def test_an_adaptive_cluster_keeps_a_waiting_job_that_brings_more_workers_than_it_wants(queue):
    adaptive = WholeJobs(queue.cluster, minimum=1, maximum=2, wait_count=1, interval=0)
    queue.cluster.sync(adaptive.adapt)
    assert queue.tend() == "job 1 is PENDING (Priority)"


@pytest.mark.parametrize("key", ["partition", "scheduler_options.hots"])
def test_an_unknown_key_of_the_factory_is_bad_input(key):
    extra = {"partition": "long"}
    if key != "partition":
        extra = {"scheduler_options": SLURM["scheduler_options"] | {"hots": "a"}}
    with pytest.raises(InputError, match=f"unknown key cluster.factory.{key} "):
        cluster.create(Cluster(factory=SLURM | extra))


def test_no_run_is_blamed_when_jobs_end_and_only_one_when_other_workers_do(queue):
    def kinds(on):
        team, error = workers.Workers(SimpleNamespace(cluster=on), False), KilledWorker("", None, 3)
        return [team.outcome_of_error(None, error)[0] for _ in range(3)]

    assert kinds(queue.cluster) == ["lost"] * 3
    assert kinds(None) == ["crashed", "lost", "lost"]


def test_a_queues_signal_to_a_sandbox_is_no_crash():
    with pytest.raises(SandboxError) as caught:
        Sandbox("signal").call("raise_signal", signal.SIGTERM)
    assert caught.value.kind == "interrupt"


def test_the_progress_line_says_why_there_is_no_worker_and_counts_no_such_time(capsys, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: now)
    monkeypatch.setattr(execute, "time", clock)
    now = 0
    progress = execute.SweepProgress(10, quiet=False)
    progress.start()
    now = 5
    progress.add(5, 0)
    progress.set_shortage("job 2 is PENDING (Priority)")
    now = 3600
    progress.set_shortage("")
    progress.close()
    _, *waiting, last = capsys.readouterr().err.splitlines()
    assert set(waiting) == {
        "5/10 runs, 5 solved, 0 failed, no workers: job 2 is PENDING (Priority)"
    }
    assert last.endswith(", 0:00:05 left")


def test_a_sweep_that_is_never_ended_leaves_no_sandbox_on_a_worker(monkeypatch):
    monkeypatch.setattr(tasks, "IDLE_SECONDS", 0.05)
    with tasks._sandbox("killed") as sandbox:
        sandbox.start()
    with tasks._sandbox("killed") as sandbox:
        sandbox.start()
        process, scratch = sandbox.process, sandbox.scratch
        time.sleep(0.1)
        assert process.poll() is None  # it does not expire while it is in use
    wait_until(lambda: not scratch.exists())
    assert process.poll() is not None
    assert not any(sweep == "killed" for sweep, _ in [*tasks._sandboxes, *tasks._expiries])
