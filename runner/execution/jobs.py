"""The jobs of a dask-jobqueue cluster: replacing those that end, and saying why none is at work.

Dask submits each job once. A job that has ended stays in the cluster's plan, so not even an
adaptive cluster sees that it lacks workers. We take such a job out of the plan, and scale up again.

On any queue, a job has ended if its workers have left and stay away. A job that ends before it has
had a worker looks like one that waits, and only the queue can tell them apart. We ask SLURM alone.
"""

import asyncio
import math
import subprocess
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from distributed.core import Status
from distributed.deploy import Adaptive

from runner.errors import SweepError

RESTART_SECONDS = 30.0  # for a job whose workers have all died to start new ones
PAUSE_SECONDS = 60.0  # before a rejected job is replaced, or one that failed while others work
POLL_SECONDS = 2.0  # between two questions to the queue, and a tenth of the wait once that is more
LONGEST_POLL_SECONDS = 60.0
ANSWER_SECONDS = 30.0  # for a command of the queue
TRIES = 3  # how often all the jobs may end in a row, with no task finished in between
LOG_TAIL_BYTES = 2000

SQUEUE = ["squeue", "--me", "--all", "--states=all", "--noheader", "--format=%i|%T|%r"]
ENDED_STATES = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED"),
    *("NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"),
}


class QueueEntry(NamedTuple):
    """What SLURM says of a job."""

    state: str
    reason: str

    def __str__(self) -> str:
        return self.state if self.reason in ("", "None") else f"{self.state} ({self.reason})"


FORGOTTEN = QueueEntry("no longer in the queue", "")


@dataclass
class WatchedJob:
    """What we know of a job. It holds no reference to Dask's, or the cluster would not close."""

    id: str | None  # None if the queue has rejected it
    idle_since: float  # when it was submitted, or last seen with a worker
    rejection: str = ""
    had_worker: bool = False
    entry: QueueEntry | None = None

    def has_ended(self, now: float, others_work: bool) -> bool:
        """Whether to replace this job, which has no worker."""
        idle = now - self.idle_since
        if idle < PAUSE_SECONDS and (self.rejection or (others_work and not self.had_worker)):
            return False
        if self.rejection or self.entry is FORGOTTEN:
            return True
        if self.entry and self.entry.state in ENDED_STATES:
            return True
        return self.had_worker and idle >= RESTART_SECONDS

    def __str__(self) -> str:
        if self.rejection:
            return f"the queue rejected a job: {self.rejection}"
        if self.entry and self.entry.state == "RUNNING":
            workers = "have left" if self.had_worker else "have not joined yet"
            return f"job {self.id} is RUNNING, but its workers {workers}"
        if self.entry:
            return f"job {self.id} is {self.entry}"
        return f"job {self.id} " + ("has lost its workers" if self.had_worker else "is submitted")


def is_job_queue(cluster: Any) -> bool:
    """Whether this is a cluster of dask-jobqueue, which need not be installed."""
    return hasattr(cluster, "job_cls")


class JobKeeper:
    """Keeps up the number of a cluster's jobs. Raises SweepError if they keep failing."""

    def __init__(self, cluster: Any) -> None:
        self.cluster = cluster
        self.is_slurm = cluster.job_cls.config_name == "slurm"
        self.jobs: dict[str, WatchedJob] = {}  # by Dask's name for each
        self.any_has_worked = False
        self.ended_in_vain = 0  # jobs, since a task last finished
        self.asked_at = -math.inf

    def note_progress(self) -> None:
        """A task has finished, so the jobs that have ended until now were not in vain."""
        self.ended_in_vain = 0

    def tend(self) -> str:
        """Replace the jobs that have ended. Return what one of those without a worker is doing."""
        working = self.cluster.sync(self._survey)
        self.any_has_worked |= bool(working)
        idle = {name: job for name, job in self.jobs.items() if name not in working}
        if not idle:
            return "no job is submitted yet"
        for job in idle.values():
            if job.rejection and not self.any_has_worked:
                raise SweepError(str(job))
        if self.is_slurm:
            self._ask_slurm(list(idle.values()))
        now = time.monotonic()
        ended = {name: job for name, job in idle.items() if job.has_ended(now, bool(working))}
        for job in ended.values():
            self.ended_in_vain += job.had_worker or not working  # one bad node stops no sweep
            if self.ended_in_vain >= TRIES * len(self.jobs):
                raise SweepError(
                    f"{self.ended_in_vain} jobs in a row ended before they had finished any runs; "
                    f"{job}{self._last_words(job)}"
                )
        if ended:
            self.cluster.sync(self._replace_jobs, list(ended))
            return f"{next(iter(ended.values()))}, and is being replaced"
        return str(next(iter(idle.values())))

    async def _survey(self) -> set[str]:
        """Bring `jobs` up to date, and return the names of those that have a worker."""
        planned = self.cluster.worker_spec
        submitted = {name: job for name, job in self.cluster.workers.items() if name in planned}
        if len(submitted) < len(planned):  # Dask may drop a lost job, and not submit another
            self.cluster.scale(jobs=len(planned))
        observed = {str(name) for name in self.cluster.observed}
        working = submitted.keys() & (observed | {_job_of(name) for name in observed})
        known, self.jobs = self.jobs, {}
        for name, job in submitted.items():
            rejection = await _rejection(job)
            watched = known.get(name)
            if watched is None or watched.id != job.job_id:
                watched = WatchedJob(job.job_id, time.monotonic(), rejection)
            if name in working:
                watched = WatchedJob(job.job_id, time.monotonic(), had_worker=True)
            self.jobs[name] = watched
        return set(working)

    async def _replace_jobs(self, names: list[str]) -> None:
        count = len(self.cluster.worker_spec)
        with suppress(RuntimeError, OSError):  # the next survey finds any job that is rejected
            await self.cluster.scale_down(names)
        for name in names:
            del self.jobs[name]  # its successor may get the same name
        self.cluster.scale(jobs=count)

    def _ask_slurm(self, idle: list[WatchedJob]) -> None:
        """Update these jobs' entries. If SLURM does not answer, they stay as they are."""
        now = time.monotonic()
        waited = now - max(job.idle_since for job in idle)
        if now - self.asked_at < min(max(POLL_SECONDS, waited / 10), LONGEST_POLL_SECONDS):
            return
        try:
            listing = subprocess.run(
                SQUEUE, capture_output=True, text=True, timeout=ANSWER_SECONDS, check=True
            ).stdout
        except (OSError, subprocess.SubprocessError):
            return
        finally:
            self.asked_at = time.monotonic()
        lines = (line.split("|", 2) for line in listing.splitlines())
        entries = {fields[0]: QueueEntry(*fields[1:]) for fields in lines if len(fields) == 3}
        for job in idle:
            # A job that was never listed may be on another of the site's clusters.
            job.entry = entries.get(job.id or "", FORGOTTEN if job.entry else None)
            if job.entry and job.entry.state == "PENDING":
                job.had_worker = False  # if it had one, SLURM has requeued it

    def _last_words(self, job: WatchedJob) -> str:
        """Quote the last line of a SLURM job's log, if this machine can read it."""
        folder = self.cluster.new_spec["options"].get("log_directory")
        name = f"{self.cluster.job_name}-{job.id}.err"
        path = Path(folder, name) if folder else Path(f"slurm-{job.id}.out")
        with suppress(OSError, IndexError), path.open("rb") as log:
            log.seek(max(0, path.stat().st_size - LOG_TAIL_BYTES))
            line = log.read().decode(errors="replace").strip().splitlines()[-1]
            return f", and {path} ends with: {line}"
        return ""


class WholeJobs(Adaptive):
    """Adapts by whole jobs.

    Dask's own class counts workers. If it wants one, and a waiting job will bring eight, it cancels
    that job as too large and submits it again, every few seconds.
    """

    def __init__(self, cluster: Any, **settings: Any) -> None:
        self.workers_per_job = len(cluster.new_spec.get("group", [""]))
        key = (lambda worker: _job_of(worker.name)) if self.workers_per_job > 1 else None
        super().__init__(cluster, worker_key=key, **settings)

    async def safe_target(self) -> int:
        return math.ceil(await super().safe_target() / self.workers_per_job) * self.workers_per_job


def _job_of(worker_name: str) -> str:
    """The workers of a job with several processes are named JOB-0, JOB-1 and so on."""
    return worker_name.rpartition("-")[0]


async def _rejection(job: Any) -> str:
    """Return the queue's message if it has just rejected this job, and else nothing.

    Dask only logs why a job did not start, so we submit the job once more, and catch the error.
    """
    if job.status != Status.created:
        return ""
    try:
        await asyncio.wait_for(job, ANSWER_SECONDS)
    except Exception as error:
        job.status = Status.failed  # or the cluster would not close
        output = str(error).split("stdout:")[-1].replace("stderr:", "")
        return " ".join(output.split() or repr(error).split())
    return ""
