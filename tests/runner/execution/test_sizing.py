"""The sizes of chunks, on a simulated clock, and chunks of many batches, with no cluster."""

import heapq
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from runner import sweep
from runner.config.settings import Settings, StartSource
from runner.errors import SweepError
from runner.execution import rows, sizing
from runner.execution.sizing import ChunkQueue
from runner.planning.inspection import make_plan
from runner.planning.plan import MAX_BATCH
from runner.storage.columns import Tables
from runner.storage.folder import SCRATCH
from runner.storage.reader import Reader

RUN_SECONDS, BATCH_SECONDS, RUN_BYTES = 3e-5, 0.02, 950  # about those of kojshin


@pytest.fixture(scope="module")
def plan():
    settings = Settings(problem=["kojshin"], method=["auto"], starts=StartSource("random"))
    return make_plan(settings, ["kojshin"])


def queue_of(plan, runs):
    return ChunkQueue(replace(plan, cases=[replace(plan.cases[0], count=runs)]), [])


def timed_queue(plan, runs, run_bytes=RUN_BYTES):
    """A queue that knows what a run costs, from a first chunk."""
    queue = queue_of(plan, runs)
    chunk = queue.take(1)
    queue.observe(chunk, MAX_BATCH, MAX_BATCH * RUN_SECONDS, MAX_BATCH * run_bytes)
    return queue


def played(queue, threads, run_seconds):
    """Return the chunks of a sweep whose client costs nothing, and the workers' busy share."""
    rng = np.random.default_rng(0)
    running, chunks, now, busy = [], [], 0.0, 0.0
    while True:
        while len(running) < threads and (chunk := queue.take(threads)):
            each = run_seconds * rng.uniform(0.8, 1.2)
            runs = min(len(chunk), max(chunk.first_batch, int(chunk.max_seconds / each)))
            seconds = BATCH_SECONDS + runs * each
            heapq.heappush(running, (now + seconds, chunk.first, runs, seconds, chunk))
        if not running:
            return chunks, busy / threads / now
        now, _, runs, seconds, chunk = heapq.heappop(running)
        queue.observe(chunk, runs, seconds, runs * RUN_BYTES)
        chunks.append(chunk.between(chunk.first, chunk.first + runs))
        busy += seconds


@pytest.mark.parametrize(
    ("threads", "run_seconds"), [(1, RUN_SECONDS), (30, 1.0), (300, 1.0), (1000, RUN_SECONDS)]
)
def test_every_run_is_handed_out_once_and_the_tail_is_short(plan, threads, run_seconds):
    runs = int(100 * threads / run_seconds)
    chunks, busy = played(queue_of(plan, runs), threads, run_seconds)
    spans = sorted((chunk.first, chunk.stop) for chunk in chunks)
    assert [first for first, _ in spans] + [runs] == [0] + [stop for _, stop in spans]
    assert busy > 0.93
    assert len(chunks) * sizing.CLIENT_SECONDS < 70  # of the 100 seconds
    assert max(chunk.first_batch for chunk in chunks) <= MAX_BATCH


@pytest.mark.parametrize("threads", [0, 1, 2, 16])
def test_a_chunk_is_one_batch_on_a_small_cluster(plan, threads):
    chunk = timed_queue(plan, 10**9).take(threads)
    assert len(chunk) == chunk.first_batch == MAX_BATCH
    assert sizing.tasks_in_flight(threads) == 3 * threads + 1


@pytest.mark.parametrize(("threads", "seconds"), [(200, 6), (1000, 30), (100_000, 60)])
def test_chunks_grow_with_the_cluster_up_to_a_minute(plan, threads, seconds):
    chunk = timed_queue(plan, 10**13, run_bytes=100).take(threads)
    assert len(chunk) * RUN_SECONDS == pytest.approx(seconds, rel=0.05)


def test_the_results_of_a_chunk_fit_in_a_part(plan):
    chunk = timed_queue(plan, 10**13, run_bytes=4000).take(1000)
    assert 0.8 < len(chunk) * 4000 / sizing.MAX_PART_BYTES < 1


def test_only_a_large_cluster_begins_with_long_chunks_and_each_thread_gets_one(plan):
    assert len(queue_of(plan, 10**9).take(8)) == 16
    queue = queue_of(plan, 10**6)
    chunks = [queue.take(1000) for _ in range(1000)]
    assert {chunk.first_batch for chunk in chunks} == {16}
    assert min(map(len, chunks)) > 300


def test_chunks_shrink_when_runs_become_slow_and_the_rest_is_done_next(plan):
    queue = timed_queue(plan, 10**12)
    slow = queue.take(1000)
    queue.observe(slow, 500, 50.0, 500 * RUN_BYTES)
    following = queue.take(1000)
    assert (following.first, following.first_batch) == (slow.first + 500, 39)
    assert len(following) == pytest.approx(300, rel=0.1)


def test_a_long_chunk_is_split_to_its_guilty_run_in_one_more_step_than_a_batch(plan):
    queue = timed_queue(plan, 10**12)
    failed, steps = queue.take(1000), 0
    guilty = failed.first + 654_321
    while len(failed) > 1:
        queue.retry(failed)
        pieces = [queue.take(1000)]
        while pieces[-1].stop < failed.stop:
            pieces.append(queue.take(1000))
        assert len(pieces) <= 64
        failed, steps = next(piece for piece in pieces if piece.stop > guilty), steps + 1
    assert (failed.first, steps) == (guilty, 6)


MODEL = """
import equisweep as eq

def problem(a=1.0):
    def outputs(x):
        return {"twice": 2 * x[0]} | ({"rare": a} if a > 40 else {})
    return eq.Problem(lambda x: x**3 - a, x0=[1.0, 2.0], outputs=outputs)
"""
SWEEPS = {
    "random": {"starts": 700},
    "sample": {"scenarios": 150, "params": {"a": "interval(1,39)"}},
    "given": {"starts": np.random.default_rng(0).uniform(1, 5, (700, 2))},
    "table": {"starts": np.array([[1.0, 2], [3, 4], [5, 6]]), "scenarios": {"a": [*range(1, 61)]}},
}


def stored(folder, dataset):
    reader = Reader(folder)
    tables = [reader.rows(dataset, name) for name in reader.names[dataset]]
    table = pa.concat_tables([table.replace_schema_metadata() for table in tables])
    return table.drop_columns(["seconds", "cpu_seconds"] if dataset == "runs" else []).sort_by(
        "run_id"
    )


@pytest.mark.parametrize("name", SWEEPS)
def test_chunks_of_many_batches_change_no_row(name, tmp_path, monkeypatch):
    (model := tmp_path / "model.py").write_text(MODEL)
    calm = sweep(model, out=tmp_path / "calm", quiet=True, **SWEEPS[name])
    lengths = []

    def take_all(queue, threads):
        if chunk := queue.urgent.popleft() if queue.urgent else next(queue.planned, None):
            lengths.append(len(chunk))
            # The first chunk's time is up after one batch.
            return replace(chunk, first_batch=7, max_batch=110, max_seconds=99 * (len(lengths) - 1))
        return None

    monkeypatch.setattr(ChunkQueue, "take", take_all)
    long = sweep(model, out=tmp_path / "long", quiet=True, **SWEEPS[name])
    assert lengths[1:2] == [lengths[0] - 7]
    for dataset in ("runs", "history"):
        assert stored(long, dataset).equals(stored(calm, dataset))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A folder, its manifest, and the tables and the range of its 200 runs."""
    reader = Reader(sweep("kojshin", starts=200, out=tmp_path_factory.mktemp("out"), quiet=True))
    tables = Tables(*(stored(reader.folder, dataset) for dataset in ("runs", "history")))
    (reader.folder.path / SCRATCH).mkdir()
    batch = reader.finished()[0]
    batches = [batch._replace(first=first, stop=first + 200) for first in range(200, 10**5, 200)]
    return reader.folder, reader.manifest, tables, batches


def test_many_batches_become_one_part_and_are_not_kept_in_memory(finished, monkeypatch):
    folder, manifest, tables, batches = finished
    monkeypatch.setattr(rows, "open_destination", lambda _: (folder, manifest))
    other = replace(tables, runs=tables.runs.append_column("output_new", pa.repeat(1.0, 200)))
    with rows.Collector(None) as collector:
        assert all(collector.add(batch, tables) for batch in batches[:5])
        assert not collector.add(batches[5], other)  # its columns differ
        delivery = collector.deliver(1.0)
    assert (delivery.runs, len(collector.held)) == (1000, 1)
    folder.rename(delivery.content.drafts)
    part = Reader(folder).parts[-1]
    assert part.ranges == [batches[0]._replace(stop=1200)]
    assert len(Reader(folder).rows("runs", part.name)) == 1000


def test_a_worker_that_cannot_reach_the_folder_stops_at_a_few_megabytes(finished, monkeypatch):
    _, _, tables, batches = finished
    monkeypatch.setattr(rows, "open_destination", lambda _: None)
    with rows.Collector(None) as collector:
        assert not all(collector.add(batch, tables) for batch in batches)
        delivery = collector.deliver(1.0)
    assert delivery.nbytes < 10e6
    assert list(delivery.content) == batches[: delivery.runs // 200]


@pytest.mark.parametrize("step", ["add", "finish"])
def test_a_draft_that_fails_midway_delivers_only_the_first_batch(finished, monkeypatch, step):
    folder, manifest, tables, batches = finished
    monkeypatch.setattr(rows, "open_destination", lambda _: (folder, manifest))

    def fail(*_):
        raise SweepError("the disk is full")

    with rows.Collector(None) as collector:
        assert all(collector.add(batch, tables) for batch in batches[:2])
        monkeypatch.setattr(collector.part, step, fail)
        collector.add(batches[2], tables)
        delivery = collector.deliver(1.0)
    assert (list(delivery.content), delivery.runs) == (batches[:1], 200)
