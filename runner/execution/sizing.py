"""How many runs go into a batch and into a chunk, and how many chunks are in flight.

A *batch* is solved at once, so a worker's memory limits it. A *chunk* is one task and at most one
part, so it costs the client and the scheduler some time c, however many runs it has. With W worker
threads and chunks of T seconds, they are busy for the share W c / T of the time. So chunks must
last at least W c, and we aim for a few times that. On a small cluster, one batch is more than
enough. On a large one, a chunk is many batches, which the worker solves and writes one by one.

Long chunks would leave most workers idle at the end. So once a thread's share S of the work that is
left falls below T, a chunk lasts sqrt(S T). Each chunk is then shorter than the one before by the
same amount, and the last 2 W chunks take the sizes down to nothing. This is trapezoid
self-scheduling (Tzen and Ni, 1993). The client keeps up with it as long as T is at least 2 W c.

A size is only a forecast. A worker stops after the batch in which its chunk's time runs out, and
the other runs are queued again. So a large cluster can begin with long chunks, before any run has
been timed, rather than swamp its client with trials.
"""

import math
from collections import Counter, deque
from dataclasses import replace

from runner.planning.plan import Chunk, Plan
from runner.storage.keys import Range

BATCH_SECONDS = 4.0  # long beside the cost of a task, and short enough to lose little in a crash
BATCH_BYTES = 2**26  # of one batch's results
MAX_GROWTH = 16.0  # from one batch to the next, since a few quick runs prove little
SHRINK_BELOW = 0.7  # a batch that is only a little too large leaves the size as it is
FIRST_RUNS, FIRST_BUILT_IN_RUNS = 4, 16  # in a batch whose like has not been timed
RETRY_PIECES = 8  # into which a failed batch is cut
MAX_RETRY_PIECES = 64  # and a failed chunk of many batches

CLIENT_SECONDS = 0.01  # c, as benchmarks/thousand.py measures it
HEADROOM = 3  # T / (W c), until the end is near
MAX_CHUNK_SECONDS = 60.0  # since a worker that dies loses its whole chunk
MAX_PART_BYTES = 3 * 2**29  # of a chunk's results; its files take about a quarter of that
QUICKEST_SECONDS = 0.5  # that the largest batch takes, if F is cheap
MANY_THREADS = 32  # with more, a chunk whose like has not been timed has many batches
FIRST_SHARE = 0.5  # but at most this part of a thread's share of the runs
OVERRUN = 2.0  # a worker hands back the rest of a chunk that takes this many times its aim
SMOOTHING = 0.1  # the weight of one chunk in the speed, unless it is far from the others
SPARE_TASKS = 128  # beyond one for each thread, or a quarter of the threads if that is more

Kind = tuple[str, str]  # a model and a method, whose runs we take to cost about the same


def tasks_in_flight(threads: int) -> int:
    """Return how many chunks the workers should have, running or waiting.

    Spare ones keep a worker busy while its results travel. Long chunks need few of those, and each
    would delay the pieces of a failed chunk. The last task keeps an adaptive cluster alive.
    """
    return threads + min(2 * threads, max(SPARE_TASKS, threads // 4)) + 1


def next_batch(done: Chunk, seconds: float, nbytes: int) -> int:
    """Return the runs for a batch, given the time that these took and the size of their results."""
    return min(done.max_batch, max(1, int(len(done) * _growth(seconds, nbytes))))


def _growth(seconds: float, nbytes: int) -> float:
    return min(MAX_GROWTH, BATCH_SECONDS / seconds, BATCH_BYTES / nbytes)


def _kind(chunk: Chunk) -> Kind:
    return chunk.model, chunk.method


class ChunkQueue:
    """Hands out the runs of a plan that are not `finished`, in chunks that suit the cluster.

    The plan knows a model's size, but not how slow its F is or how many iterations it needs. So we
    begin with small chunks, and learn about each model and method from those that come back.
    """

    def __init__(self, plan: Plan, finished: list[Range]) -> None:
        self.planned = (gap for _, gap in plan.gaps(finished))
        self.urgent: deque[Chunk] = deque()  # these go before the rest of the plan
        self.batches: dict[Kind, float] = {}  # runs in a batch
        self.speeds: dict[Kind, float] = {}  # runs in a second, on one thread
        self.fits: dict[Kind, int] = {}  # runs whose results fit well in a part
        self.caps: dict[str, int] = {}  # runs in a chunk, by model
        self.left = Counter[Kind]()  # the runs that are not handed out
        for _, gap in plan.gaps(finished):
            self.left[_kind(gap)] += len(gap)

    def take(self, threads: int) -> Chunk | None:
        """Return the next chunk for a cluster with this many threads, or None if there is none."""
        chunk = self.urgent.popleft() if self.urgent else next(self.planned, None)
        if chunk is None:
            return None
        kind, batch = _kind(chunk), self._batch(chunk)
        seconds = min(HEADROOM * threads * CLIENT_SECONDS, MAX_CHUNK_SECONDS)
        runs = 0.0
        if kind in self.speeds:
            seconds = min(seconds, math.sqrt(seconds * self._seconds_left() / max(threads, 1)))
            runs = min(seconds * self.speeds[kind], self.fits[kind])
        elif threads > MANY_THREADS:
            most = chunk.max_batch * seconds / QUICKEST_SECONDS
            runs = min(most, FIRST_SHARE * self.left.total() / threads)
        size = batch * max(1, round(runs / batch))
        size = min(size, self.caps.get(chunk.model, size))
        if len(chunk) > size:
            self.urgent.appendleft(chunk.between(chunk.first + size, chunk.stop))
            chunk = chunk.between(chunk.first, chunk.first + size)
        self.left[kind] -= len(chunk)
        return replace(chunk, first_batch=batch, max_seconds=OVERRUN * seconds)

    def observe(self, chunk: Chunk, runs: int, seconds: float, nbytes: int) -> None:
        """Learn from the time and the bytes of a chunk's first `runs` runs, and queue any others.

        A few runs cost more each than many do, so a short chunk never counts against a long one.
        """
        kind, seconds = _kind(chunk), seconds + 1e-9
        growth = _growth(seconds, nbytes)
        batch = max(1.0, runs * growth)
        if growth < SHRINK_BELOW or batch > self.batches.get(kind, 0):
            self.batches[kind] = batch
        speed = runs / seconds
        known = self.speeds.setdefault(kind, speed)
        if seconds > BATCH_SECONDS or speed > known:
            alike = 1 / OVERRUN < speed / known < OVERRUN
            self.speeds[kind] = known + SMOOTHING * (speed - known) if alike else speed
        self.fits[kind] = int(0.9 * runs * MAX_PART_BYTES / nbytes)
        if runs < len(chunk):
            self._put_back([chunk.between(chunk.first + runs, chunk.stop)])

    def cap(self, chunk: Chunk) -> None:
        """This chunk has exhausted a fresh process, so keep its model's chunks well below it."""
        self.caps[chunk.model] = max(
            1, min(self.caps.get(chunk.model, len(chunk)), len(chunk) // 4)
        )

    def retry(self, chunk: Chunk) -> None:
        """Queue a failed chunk again, in pieces. A long one gets more, of about a batch each."""
        batches = math.ceil(len(chunk) / self._batch(chunk))
        pieces = min(max(RETRY_PIECES, batches), MAX_RETRY_PIECES)
        self._put_back(list(chunk.pieces(math.ceil(len(chunk) / pieces))))

    def _batch(self, chunk: Chunk) -> int:
        guess = FIRST_BUILT_IN_RUNS if chunk.built_in else FIRST_RUNS
        return min(int(self.batches.get(_kind(chunk), guess)), chunk.max_batch)

    def _put_back(self, chunks: list[Chunk]) -> None:
        for chunk in reversed(chunks):
            self.urgent.appendleft(chunk)
            self.left[_kind(chunk)] += len(chunk)

    def _seconds_left(self) -> float:
        """Return the work that is not handed out. Runs that have not been timed count as free."""
        return sum(self.left[kind] / speed for kind, speed in self.speeds.items())
