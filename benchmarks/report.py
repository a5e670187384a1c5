"""Time, memory and page size for the report of a million runs.

python benchmarks/report.py
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

sys.path[0] = str(ROOT := Path(__file__).resolve().parents[1])

from benchmarks.common import machine, target

JOB = ["problem=kojshin", "method=[semismooth,auto]", "starts=random", "starts.count=500000"]

if __name__ == "__main__":
    print(machine())
    equisweep = [sys.executable, "-m", "runner"]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([*equisweep, *JOB, f"out={folder}"], cwd=ROOT, check=True)
        began = time.perf_counter()
        _, status, usage = os.wait4(
            subprocess.Popen([*equisweep, "report", folder], cwd=ROOT).pid, 0
        )
        assert status == 0
        target("seconds", time.perf_counter() - began, "<=", 30)
        target("peak MB", usage.ru_maxrss / 1024, "<=", 1024)
        target("MB of the page", Path(folder, "report.html").stat().st_size / 1e6, "<=", 5)
