"""A record of results, bit for bit, to show that a change to the code has not changed them.

python benchmarks/fingerprints.py record before.json [--sets library corpus nonlinear]
python benchmarks/fingerprints.py compare before.json [--sets library] [--every 4]

Bits depend on the machine and its BLAS, so record and compare on the same one.
"""

import hashlib
import json
import sys
from argparse import ArgumentParser
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

sys.path[0] = str(Path(__file__).resolve().parents[1])

from benchmarks import corpus
from benchmarks.common import confirmed, library, random_starts, timed
from problems import Problem
from problems.arrays import Array
from solvers import solve_many
from solvers.methods.registry import BUILT_IN

SETS = ("library", "methods", "corpus", "nonlinear")
# A limit on time would make the record depend on the machine's load.
NONLINEAR_ITERATIONS = 1000
Work = tuple[str, Problem, Array, dict[str, Any]]


def work(name: str, every: int) -> Iterator[Work]:
    """Yield a label, a problem, its starts and the options, for each solve of a set."""
    if name == "library":
        for problem in library()[::every]:
            starts = np.vstack([problem.starts, random_starts(problem, 10)])
            yield problem.name, problem, starts, {}
    elif name == "methods":
        for problem in library()[::every]:
            for method in set(BUILT_IN) - {"auto"}:
                options = {"method": method, "max_iterations": 100}
                yield f"{problem.name} {method}", problem, problem.starts, options
    elif name == "corpus":
        for family, problems in corpus.solvable(seeds=2).items():
            for k, problem in list(enumerate(problems))[::every]:
                yield f"{family} {k}", problem, problem.starts, {}
    else:
        for problem in corpus.nonlinear(every):
            yield problem.name, problem, problem.starts, {"max_iterations": NONLINEAR_ITERATIONS}


def fingerprint(problem: Problem, starts: Array, options: dict[str, Any]) -> dict[str, Any]:
    seconds, results = timed(partial(solve_many, problem, starts, progress=False, **options))
    numbers = b"".join(np.ascontiguousarray(a).tobytes() for a in (results.x, results.k_total))
    return {
        "bits": hashlib.sha256(numbers + " ".join(results.status).encode()).hexdigest()[:16],
        "solved": int(confirmed(results).sum()),
        "false claims": int((results.solved & ~confirmed(results)).sum()),
        "iterations": int(results.k_total.sum()),
        "seconds": round(seconds, 3),
    }


def compare(name: str, before: dict[str, Any], now: dict[str, Any]) -> None:
    changed = [label for label in now if now[label]["bits"] != before[label]["bits"]]
    print(
        f"{name}: the bits of {len(changed)} of {len(now)} solves changed", *changed[:8], sep="; "
    )
    for label in changed:
        if now[label]["solved"] != before[label]["solved"]:
            print(f"  {label}: solved {before[label]['solved']} -> {now[label]['solved']}")
    for key in ("solved", "false claims", "iterations", "seconds"):
        old, new = (sum(record[label][key] for label in now) for record in (before, now))
        print(f"  {key}: {old:g} -> {new:g}")


def main(action: str, path: Path, sets: list[str], every: int) -> None:
    stored = json.loads(path.read_text()) if path.exists() or action == "compare" else {}
    for name in sets:
        now = {solve[0]: fingerprint(*solve[1:]) for solve in work(name, every)}
        if action == "compare":
            compare(name, stored[name], now)
        else:
            stored[name] = now
            path.write_text(json.dumps(stored, indent=1))


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("path", type=Path)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--every", type=int, default=1, help="take only every n-th problem")
    options = parser.parse_args()
    with threadpool_limits(1):
        main(options.action, options.path, options.sets, options.every)
