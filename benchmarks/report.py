"""Time, memory and page size for the report of a million runs.

python benchmarks/report.py
"""

import sys
import tempfile
from pathlib import Path

sys.path[0] = str(Path(__file__).resolve().parents[1])

from benchmarks.common import command, machine, target

JOB = ["problem=kojshin", "method=[semismooth,auto]", "starts=random", "starts.count=500000"]

if __name__ == "__main__":
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        command(*JOB, f"out={folder}")
        seconds, memory = command("report", folder)
        target("seconds", seconds, "<=", 30)
        target("peak MB", memory, "<=", 1024)
        target("MB of the page", Path(folder, "report.html").stat().st_size / 1e6, "<=", 5)
