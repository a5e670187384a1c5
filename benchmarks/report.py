"""The time of a report: from memory, and of folders beside the last release.

python benchmarks/report.py [--rounds 5] [--only memory readme million]
"""

import os
import subprocess
import sys
import tempfile
import time
from argparse import ArgumentParser
from pathlib import Path

sys.path[0] = str(ROOT := Path(__file__).resolve().parents[1])

from benchmarks import corpus
from benchmarks.common import RELEASES, checked_out, command, machine, target

README = ["problem=examples/market.py", "scenarios=examples/policies.csv", "starts=base"]
MILLION = ["problem=kojshin", "method=[semismooth,auto]", "starts=random", "starts.count=500000"]
# In a process of its own, so that the time includes all that the report imports.
FROM_MEMORY = """
import sys, time
import equisweep as eq

policies = [{"scenario": f"VAT {k}%", "vat": k / 100} for k in range(1, 11)]
results = eq.solve_many(sys.argv[1], scenarios=policies, starts="base")
assert results.solved.all()
wall, cpu = time.perf_counter(), time.process_time()
eq.report(results, out=sys.argv[2])
print(time.perf_counter() - wall, time.process_time() - cpu)
"""


def memory(rounds: int) -> None:
    if not corpus.FOLDER.is_dir():
        print("the reports from memory are left out, since ../shared is missing")
        return
    for name in ("cge", "ramsey"):
        with tempfile.TemporaryDirectory() as folder:
            script = [sys.executable, "-c", FROM_MEMORY, str(corpus.FOLDER / f"models/{name}.py")]
            printed = [subprocess.check_output([*script, folder], cwd=ROOT) for _ in range(rounds)]
        wall, cpu = min(tuple(map(float, line.split())) for line in printed)
        target(f"seconds for ten policies of {name} ({cpu:.2f} of CPU)", wall, "<=", 3)


def report_by(code: Path, folder: str) -> tuple[float, float, float]:
    """Wall seconds, CPU seconds and peak MB of `equisweep report`."""
    began = time.perf_counter()
    arguments = [sys.executable, "-m", "runner", "report", folder]
    process = subprocess.Popen(arguments, cwd=code, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def beside_release(name: str, job: list[str], rounds: int, wanted: float) -> None:
    with checked_out(RELEASES[-1]) as old, tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-m", "compileall", "-q", old], check=True)
        command(*job, f"out={folder}")
        pairs = [(report_by(old, folder), report_by(ROOT, folder)) for _ in range(rounds)]
        before, now = map(min, zip(*pairs, strict=True))
        times = f"{before[0]:.3g} s / {now[0]:.3g} s (CPU {before[1]:.3g} s / {now[1]:.3g} s)"
        target(f"{name}, {times}", before[0] / now[0], ">=", wanted)
        target(f"peak MB (before: {before[2]:.0f})", now[2], "<=", 1024)
        target("MB of the page", Path(folder, "report.html").stat().st_size / 1e6, "<=", 5)


if __name__ == "__main__":
    parts = ["memory", "readme", "million"]
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5, help="of which the best counts")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    print(machine())
    if "memory" in options.only:
        memory(options.rounds)
    if "readme" in options.only:
        beside_release("five scenarios", README, options.rounds, 1.5)
    if "million" in options.only:
        beside_release("a million runs", MILLION, options.rounds, 1)
