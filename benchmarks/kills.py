"""Kill the client or a worker at random moments, resume, and compare with a calm sweep.

python benchmarks/kills.py   on disk, and on moto's S3 server on loopback
"""

import os
import random
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil
import pyarrow.parquet as pq
from pyarrow import fs

sys.path[0] = str(ROOT := Path(__file__).resolve().parents[1])

from benchmarks.common import target
from benchmarks.mock_store import mock_store

JOB = ["problem=kojshin", "starts=random", "starts.count=400000", "cluster.workers=2"]


def sweep(out: str, most_kills: int, rng: random.Random) -> int:
    """To its end. Returns the number of kills."""
    kills, command = 0, [sys.executable, "-m", "runner", *JOB, f"out={out}"]
    while True:
        client = psutil.Popen(
            command, cwd=ROOT, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        with suppress(psutil.TimeoutExpired):
            client.wait(rng.uniform(4, 16 if out.startswith("s3:") else 8))
        while kills < most_kills and client.poll() is None:
            with suppress(psutil.Error):
                rng.choice([client, client, *client.children(recursive=True)]).kill()
                kills += 1
            with suppress(psutil.TimeoutExpired):
                client.wait(rng.uniform(0.5, 3))
        if (code := client.wait()) == 0:
            return kills
        assert code == -9, f"the sweep ended with {code}"


def differences(out: str, calm: str) -> int:
    """The datasets that differ, as a reader of plain Parquet sees them."""

    def read(where: str, dataset: str) -> object:
        system = None
        if where.startswith("s3://"):
            system = fs.S3FileSystem(endpoint_override=os.environ["AWS_ENDPOINT_URL_S3"])
        rows = pq.read_table(f"{where.removeprefix('s3://')}/{dataset}", filesystem=system)
        rows = rows.drop_columns([name for name in rows.column_names if name.endswith("seconds")])
        keys = ["run_id", "iteration"] if dataset == "history" else ["run_id"]
        return rows.sort_by([(key, "ascending") for key in keys])

    return sum(read(out, dataset) != read(calm, dataset) for dataset in ("runs", "history"))


if __name__ == "__main__":
    with mock_store(), tempfile.TemporaryDirectory() as scratch:
        sweep(calm := f"{scratch}/calm", 0, rng := random.Random(0))
        for where, out in (("disk", f"{scratch}/killed"), ("S3", "s3://lab/killed")):
            kills = sweep(out, 10, rng)
            target(
                f"datasets that differ after {kills} kills, {where}",
                differences(out, calm),
                "<=",
                0,
            )
