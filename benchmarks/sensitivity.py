"""What sensitivities add to a solve, on the corpus's power market with 10,000 variables.

python benchmarks/sensitivity.py
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path

from threadpoolctl import threadpool_limits

sys.path[0] = str(Path(__file__).resolve().parents[1])

from benchmarks import corpus
from benchmarks.common import machine, target
from problems.loading import load_model
from solvers import sensitivity, solve


def seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


if __name__ == "__main__":
    print(machine())
    model, params = load_model(corpus.FOLDER / "models/power.py"), {"N": 5, "T": 80}
    names = ["cap", "demand", "gas"]
    with threadpool_limits(1):
        found = sensitivity(model, names, params=params)
        print(f"{len(found.x):,} variables; {found.derivatives}; {found.message}")
        works = (
            lambda: solve(model, params=params),
            lambda: sensitivity(model, names, params=params),
        )
        alone, both = map(min, zip(*([*map(seconds, works)] for _ in range(5)), strict=True))
    target(
        f"added time over a solve, {both - alone:.2f} s / {alone:.2f} s",
        both / alone - 1,
        "<=",
        0.5,
    )
