"""Sweeps of scenarios: their cost and their memory.

python benchmarks/studies.py
"""

import sys
import tempfile
from pathlib import Path

sys.path[0] = str(ROOT := Path(__file__).resolve().parents[1])

from benchmarks.common import machine, target
from benchmarks.scale import watched


def sample(count: int, workers: int, folder: Path) -> tuple[float, float, float]:
    job = ["problem=examples/market.py", "params.tax=interval(0,3)", f"scenarios.count={count}"]
    return watched(count, folder / f"{count}", job, workers)


if __name__ == "__main__":
    print(machine())
    with tempfile.TemporaryDirectory() as scratch:
        swept = sample(50_000, 1, Path(scratch))[0] / 50_000
        print(f"a scenario of a sweep takes {1e3 * swept:.2f} ms")
        small, large = (sample(count, 2, Path(scratch)) for count in (100_000, 1_000_000))
        target("client's memory, 1,000,000 / 100,000", large[1] / small[1], "<=", 1.3)
        target("largest process, 1,000,000 / 100,000", large[2] / small[2], "<=", 1.3)
