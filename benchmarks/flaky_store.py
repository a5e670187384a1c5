"""Sweep into an object store that fails 5% of requests at random, and try to get in beside a sweep.

python benchmarks/flaky_store.py   on moto's S3 server on loopback
"""

import random
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

sys.path[0] = str(Path(__file__).resolve().parents[1])

import equisweep as eq
from benchmarks.common import RELEASES, ROOT, checked_out, command, target
from benchmarks.kills import differences
from benchmarks.mock_store import CUT_SHORT, DONE_BUT_FAILED, mock_store
from runner.storage.bucket import folder_at

FAILING_SHARE = 0.05
JOB = ["problem=kojshin", "starts=random", "starts.count=100000", "cluster.workers=2"]
TRIES = 200  # of a second writer
LOCKED_FOLDERS = 10  # among which the tries are shared, so that they need not wait for each other
# A program that any release can run. It prints whether it got the lock, for each try.
SECOND_WRITER = """
import sys
from runner.storage.bucket import folder_at

for _ in range(int(sys.argv[2])):
    try:
        with folder_at(sys.argv[1]).locked():
            print("admitted")
    except Exception as error:
        print("refused" if "in use" in str(error) else "failed")
"""


def second_writers(source: Path, release: str) -> None:
    """Hold some folders, while the code in `source` keeps trying to lock them."""

    def outcomes(number: int) -> list[str]:
        address = f"s3://lab/held-{source.name}-{number}"
        program = [sys.executable, "-c", SECOND_WRITER, address, str(TRIES // LOCKED_FOLDERS)]
        with (folder := folder_at(address)).locked():
            printed = subprocess.check_output(program, cwd=source, text=True)
            folder.publish({"still-ours": b""})
        return printed.split()

    with ThreadPoolExecutor(LOCKED_FOLDERS) as pool:
        found = [word for words in pool.map(outcomes, range(LOCKED_FOLDERS)) for word in words]
    print(f"{release}: {found.count('refused')} of {len(found)} tries were told 'in use'")
    target(f"second writers admitted, {release}", found.count("admitted"), "<=", 0)


def main() -> None:
    rng, faults = random.Random(0), [429, 503, DONE_BUT_FAILED, CUT_SHORT]

    def at_random(_: object) -> int | None:
        return rng.choice(faults) if rng.random() < FAILING_SHARE else None

    with mock_store() as store, tempfile.TemporaryDirectory() as scratch:
        calm, flaky = f"{scratch}/calm", "s3://lab/flaky"
        command(*JOB, f"out={calm}")
        store.fault, store.statuses = at_random, []
        command(*JOB, f"out={flaky}")
        failed = sum(status is not None for status in store.statuses)
        print(f"the sweep made {len(store.statuses)} requests, of which {failed} failed")
        sql = (
            "SELECT count(*), sum(iteration), max(runs.x[1]) FROM runs JOIN history USING (run_id)"
        )
        target("queries that differ", eq.query(flaky, sql) != eq.query(calm, sql), "<=", 0)

        store.fault = lambda request: None
        target("datasets that differ", differences(flaky, calm), "<=", 0)

        store.fault = at_random
        second_writers(ROOT, "this version")
        with checked_out(RELEASES[-1]) as released:
            second_writers(released, RELEASES[-1])


if __name__ == "__main__":
    main()
