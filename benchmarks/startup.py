"""The README's two sweeps as whole commands, here and at the last release, in turn.

python benchmarks/startup.py [--rounds 3] [--only scenarios]
"""

import os
import subprocess
import sys
import time
from argparse import ArgumentParser
from pathlib import Path
from tempfile import TemporaryDirectory

sys.path[0] = str(ROOT := Path(__file__).resolve().parents[1])

from benchmarks.common import RELEASES, checked_out, machine, target
from runner.shipping.sandbox import PACKAGES

SCENARIOS = ["problem=examples/market.py", "scenarios=examples/policies.csv", "starts=base"]
SWEEPS = {"scenarios": (SCENARIOS, 2.0), "methods": (["method=all"], 1.5)}  # keys and target


def measure(keys: list[str], code: Path) -> tuple[float, float]:
    """Return a sweep's wall time, and the CPU time of all its processes."""
    with TemporaryDirectory() as out:
        command = [sys.executable, "-m", "runner", *keys, f"out={out}"]
        began, cpu_before = time.perf_counter(), sum(os.times()[2:4])
        subprocess.run(command, cwd=code, check=True, capture_output=True)
        return time.perf_counter() - began, sum(os.times()[2:4]) - cpu_before


def main(names: list[str], rounds: int) -> None:
    print(machine())
    with checked_out(RELEASES[-1]) as old:
        for code in (old, ROOT):  # so that no round pays for compiling
            subprocess.run(
                [sys.executable, "-m", "compileall", "-q", *PACKAGES], cwd=code, check=True
            )
        for name in names:
            keys, wanted = SWEEPS[name]
            pairs = [(measure(keys, old), measure(keys, ROOT)) for _ in range(rounds)]
            before, now = map(min, zip(*pairs, strict=True))
            what = f"{name}, {before[0]:.3g} s / {now[0]:.3g} s"
            cpu = f"(CPU {before[1]:.3g} s / {now[1]:.3g} s)"
            target(f"{what} {cpu}", before[0] / now[0], ">=", wanted)


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="of which the best counts")
    parser.add_argument("--only", nargs="+", choices=SWEEPS, default=list(SWEEPS))
    options = parser.parse_args()
    main(options.only, options.rounds)
