"""Pyomo models through .nl files: robustness beside NumPy, reading time, and a whole -AMPL call.

python benchmarks/nl.py
"""

import sys
import tempfile
import time
from pathlib import Path

sys.path[0] = str(Path(__file__).resolve().parents[1])

from benchmarks import pyomo_models as models
from benchmarks.common import command, is_solution, machine, random_starts, target
from problems import load
from solvers import solve_many


def twins(folder: Path) -> None:
    for build in (models.cournot, models.exchange):
        model, plain = build()
        read = load(models.write(model, folder / "twin.nl"))
        order = [plain.names.index(name) for name in read.names]
        starts = random_starts(plain, 500)
        for method in ("semismooth", "auto"):
            numpy = is_solution(plain, solve_many(plain, starts, method).x).sum()
            x = starts.copy()
            x[:, order] = solve_many(read, starts[:, order], method).x
            what = f"{build.__name__}, {method}: of 500 starts, solved from Pyomo"
            target(what, is_solution(plain, x).sum(), ">=", numpy)


def call(path: Path) -> tuple[float, float]:
    """The seconds and peak MB of solving this file through the protocol."""
    cost = command(path, "-AMPL")
    assert path.with_suffix(".sol").read_text().endswith("objno 0 0\n")
    return cost


def sizes(folder: Path) -> None:
    target(
        "seconds of a small call",
        call(models.write(models.cournot()[0], folder / "s.nl"))[0],
        "<=",
        1,
    )
    rates = []
    for side in (50, 100, 200):
        path = models.write(models.spatial_market(side), folder / f"market{side}.nl")
        began = time.perf_counter()
        n = load(path).n
        seconds, size = time.perf_counter() - began, path.stat().st_size / 1e6
        rates.append(seconds / size)
        print(f"{n:,} variables, {size:.1f} MB: read in {seconds:.2f} s")
        if side == 100:
            seconds, memory = call(path)
            target("seconds to read and solve it", seconds, "<=", 30)
            target("peak MB", memory, "<=", 1024)
    target("seconds per MB, largest file / smallest", rates[-1] / rates[0], "<=", 1.5)


if __name__ == "__main__":
    print(machine())
    with tempfile.TemporaryDirectory() as scratch:
        twins(Path(scratch))
        sizes(Path(scratch))
