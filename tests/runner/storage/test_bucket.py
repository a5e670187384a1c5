"""Results in an object store: moto's server on loopback, with dummy keys."""

import os
import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pyarrow.parquet as pq
import pytest
from helpers import ROOT, rows, wait_until
from pyarrow import fs

import equisweep as eq
from benchmarks.mock_store import CUT_SHORT, DONE_BUT_FAILED, SECRET, mock_store
from runner.analysis.database import answering
from runner.errors import SweepError
from runner.locations import as_location
from runner.storage import bucket, lease, retries
from runner.storage.reader import Reader

COUNT = 2000
MODEL = """
import os, time
from problems import Problem

def F(X):
    while (X == 101).any() and os.path.exists({brake!r}):
        time.sleep(0.05)
    return X**3 - 8

problem = Problem(F, [1.0, 1.0], vectorized=True, trace=False)
"""


@pytest.fixture(scope="module")
def server():
    with mock_store() as store:
        yield store


@pytest.fixture
def store(server, monkeypatch):
    monkeypatch.setattr(retries, "PAUSES", (0.001,) * 10)
    monkeypatch.setattr(retries, "FEW_PAUSES", (0.001,) * 5)
    monkeypatch.setattr(lease, "RENEWAL", 0.2)
    monkeypatch.setattr(lease, "EXPIRY", 3.0)
    yield server
    server.fault = lambda request: None


def every_other_request(status):
    statuses = iter([status, None] * 1000)
    return lambda request: next(statuses)


def test_a_killed_sweep_resumes_to_the_rows_of_a_calm_one(
    client, store, processes, tmp_path, monkeypatch
):
    """The last run cannot end while the brake is on, so the sweep is always killed part way."""
    model, starts, brake = (tmp_path / name for name in ("model.py", "starts.csv", ".brake"))
    model.write_text(MODEL.format(brake=str(brake)))
    starts.write_text("".join(f"{1 + i / COUNT},3\n" for i in range(COUNT - 1)) + "101,3\n")
    brake.touch()
    job = [f"problem={model}", f"starts={starts}", "cluster.workers=1"]
    sweep = processes.sweep(*job, "out=s3://lab/a", env=os.environ | {"PYTHONPATH": str(ROOT)})
    folder = bucket.folder_at("s3://lab/a")
    wait_until(lambda: len(folder.sizes("runs")) > 1)
    os.killpg(sweep.pid, signal.SIGKILL)
    assert 0 < eq.query("s3://lab/a", "SELECT count(*) AS n FROM runs")["n"][0].as_py() < COUNT

    brake.unlink()
    monkeypatch.setattr(lease, "EXPIRY", 1.0)
    job = {"problem": model, "starts": starts, "workers": 1}
    assert eq.sweep(**job, out="s3://lab/a/") == "s3://lab/a"
    stored = pq.read_table("lab/a/runs", filesystem=store.files).sort_by("run_id")
    calm = rows(eq.sweep(**job, out=tmp_path / "calm", client=client))
    assert stored.select(calm.column_names).equals(calm)
    sql = "SELECT count(*), sum(iteration) FROM history"
    assert eq.query("s3://lab/a", sql) == eq.query(tmp_path / "calm", sql)

    assert eq.report("s3://lab/a") == "s3://lab/a/report.html"
    for file in store.files.get_file_info(fs.FileSelector("lab", recursive=True)):
        if file.is_file:
            assert SECRET.encode() not in store.files.open_input_file(file.path).read()


def test_the_lease_keeps_others_out_and_stops_a_holder_that_has_lost_it(store):
    first, second = (bucket.folder_at("s3://lab/b") for _ in range(2))
    with first.locked():
        store.fault = every_other_request(503)
        with pytest.raises(ValueError, match="in use by another sweep"), second.locked():
            pass
        first.publish({"a": b"1"})
        first.lease.done.set()
        first.lease.keeper.join()
        second.delete(first.lease.name)
        with pytest.raises(SweepError, match="taken over"):
            first.publish({"a": b"2"})
    assert second.read("a") == b"1"


def test_a_holder_that_was_silent_too_long_gives_way_to_any_other_lease(store):
    held = lease.Lease(bucket.folder_at("s3://lab/silent").store)
    other = lease.Lease(held.store)
    held._write(held.name)
    other._write(other.name)
    held.check()
    held.renewed = time.monotonic() - 2 * lease.EXPIRY
    with pytest.raises(SweepError, match="taken over"):
        held.check()


@pytest.mark.parametrize("status", [429, 503, DONE_BUT_FAILED, CUT_SHORT])
def test_every_request_outlasts_a_passing_fault(store, status):
    folder = bucket.folder_at(f"s3://lab/passing{status}")
    content = random.Random(0).randbytes(400_000)
    store.fault = every_other_request(status)
    with folder.locked():
        folder.publish({"runs/a": content, "runs/empty": b"", "runs/gone": b"1"})
        folder.delete("runs/gone")
    assert folder.names() == ["runs"] and folder.is_folder("runs") and not folder.is_file("runs")
    assert folder.sizes("runs") == {"a": len(content), "empty": 0}
    assert folder.read("runs/a") == content
    assert folder.open("runs/a").read_at(350_000, 7) == content[7:350_007]
    assert folder.open("runs/empty").size() == 0


def test_a_sweep_asks_only_about_its_prefix_and_a_failed_read_is_no_damage(store):
    def outside(request):
        key = request.args.get("prefix", request.path.removeprefix("/lab/"))
        is_marker = request.method == "PUT" and key.endswith("/")
        return None if key.startswith("mine/") and not is_marker else 403

    store.fault, store.statuses = outside, []
    out = eq.sweep("billups", out="s3://lab/mine")
    sql = "SELECT count(*) FROM runs JOIN history USING (run_id)"
    calm = eq.query(out, sql)
    assert calm[0][0].as_py() > 0 and set(store.statuses) == {None}
    store.fault = every_other_request(503)
    assert eq.query(out, sql) == calm

    refusal = pytest.raises(SweepError, match=r"^cannot read s3://lab/mine.*SlowDown")
    with refusal, answering(out, "FROM history") as answer:
        store.fault = lambda request: 503 if request.path.endswith(".parquet") else None
        answer.fetchall()
    with pytest.raises(SweepError, match=r"cannot read s3://lab/mine.*SlowDown"):
        Reader(out, allow_damage=True)


def test_threads_that_share_a_file_do_not_move_each_others_position(store):
    folder = bucket.folder_at("s3://lab/threads")
    folder.publish({"a": b"0123456789"})
    file = folder.store.open("a")
    file.seek(2)
    with ThreadPoolExecutor(1) as other:
        other.submit(file.seek, 7).result()
        assert file.read(2) == b"23"
        assert other.submit(file.read, 9).result() == b"789"


def test_a_store_that_refuses_the_keys_is_asked_once(store):
    store.fault, store.statuses = lambda request: 403, []
    with pytest.raises(ValueError, match=r"cannot read s3://lab/a.*AccessDenied"):
        eq.query("s3://lab/a", "FROM runs")
    assert store.statuses == [403]


def test_a_missing_bucket_is_named(store):
    with pytest.raises(ValueError, match="bucket absent does not exist"):
        eq.sweep("billups", out="s3://absent/a")


@pytest.mark.parametrize("name", ["s3://key:hush@lab/a", "s3://lab/a?secret=hush", "gs://lab/a"])
def test_an_address_holds_no_keys(name):
    with pytest.raises(ValueError, match="s3://") as refusal:
        as_location(name)
    assert "hush" not in str(refusal.value)
