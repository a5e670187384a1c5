"""Results in an object store: moto's server on loopback, with dummy keys."""

import logging
import os
import signal

import pyarrow.parquet as pq
import pytest
from helpers import ROOT, rows, wait_until
from moto.server import ThreadedMotoServer
from pyarrow import fs

import equisweep as eq
from runner.errors import SweepError
from runner.locations import as_location
from runner.storage import bucket

SECRET = "a-dummy-secret-that-must-not-leak"


@pytest.fixture(scope="module")
def store():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    settings = {"ENDPOINT_URL": "http://{}:{}".format(*server.get_host_and_port())}
    settings |= {"ACCESS_KEY_ID": "dummy", "SECRET_ACCESS_KEY": SECRET, "REGION": "us-east-1"}
    with pytest.MonkeyPatch.context() as patch:
        for name, value in (settings | {"EC2_METADATA_DISABLED": "true"}).items():
            patch.setenv(f"AWS_{name}", value)
        patch.delenv("AWS_ENDPOINT_URL_S3", raising=False)
        patch.setattr(bucket, "EXPIRY", 3.0)
        system = fs.S3FileSystem(
            endpoint_override=settings["ENDPOINT_URL"], allow_bucket_creation=True
        )
        system.create_dir("lab")
        yield system
    server.stop()


def test_a_killed_sweep_resumes_to_the_rows_of_a_calm_one(client, store, processes, tmp_path):
    job = ["problem=kojshin", "starts=random", "starts.count=25000", "cluster.workers=1"]
    sweep = processes.sweep(*job, "out=s3://lab/a", env=os.environ | {"PYTHONPATH": str(ROOT)})
    wait_until(lambda: len(bucket.folder_at("s3://lab/a").sizes("runs")) > 1)
    os.killpg(sweep.pid, signal.SIGKILL)
    assert eq.query("s3://lab/a", "SELECT count(*) AS n FROM runs")["n"][0].as_py() < 25000

    job = {"problem": "kojshin", "starts": 25000, "workers": 1}
    assert eq.sweep(**job, out="s3://lab/a/") == "s3://lab/a"
    stored = pq.read_table("lab/a/runs", filesystem=store).sort_by("run_id")
    calm = rows(eq.sweep(**job, out=tmp_path / "calm", client=client))
    assert stored.select(calm.column_names).equals(calm)
    sql = "SELECT count(*), sum(iteration) FROM history"
    assert eq.query("s3://lab/a", sql) == eq.query(tmp_path / "calm", sql)

    assert eq.report("s3://lab/a") == "s3://lab/a/report.html"
    for file in store.get_file_info(fs.FileSelector("lab", recursive=True)):
        assert not file.is_file or SECRET.encode() not in store.open_input_file(file.path).read()


def test_the_lease_keeps_others_out_and_stops_a_holder_that_has_lost_it(store):
    first, second = (bucket.folder_at("s3://lab/b") for _ in range(2))
    with first.locked():
        with pytest.raises(ValueError, match="in use by another sweep"), second.locked():
            pass
        first.publish({"a": b"1"})
        second.delete(first.lease)
        with pytest.raises(SweepError, match="taken over"):
            first.publish({"a": b"2"})
    assert second.read("a") == b"1"


def test_a_missing_bucket_is_named(store):
    with pytest.raises(ValueError, match="bucket absent does not exist"):
        eq.sweep("billups", out="s3://absent/a")


@pytest.mark.parametrize("name", ["s3://key:hush@lab/a", "s3://lab/a?secret=hush", "gs://lab/a"])
def test_an_address_holds_no_keys(name):
    with pytest.raises(ValueError, match="s3://") as refusal:
        as_location(name)
    assert "hush" not in str(refusal.value)
