"""What each rung of `auto` adds: the runs that it solves, and those that fail without it.

python benchmarks/rungs.py [--starts 20] [--seeds 3]
"""

import sys
from argparse import ArgumentParser
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

sys.path[0] = str(Path(__file__).resolve().parents[1])

from benchmarks import corpus
from benchmarks.common import confirmed, library, machine, random_starts
from solvers.auto import Auto, Rung, Structure, ladder
from solvers.batch_problem import BatchProblem
from solvers.core.report import Report, Starts
from solvers.running import run


@dataclass(frozen=True, kw_only=True)
class Without(Auto):
    rung: str

    def climb(self, rung: Rung, model: BatchProblem, starts: Starts, report: Report) -> None:
        if rung.name != self.rung:
            super().climb(rung, model, starts, report)


def main(count: int, seeds: int) -> None:
    work = [(p, np.vstack([p.starts, random_starts(p, count)])) for p in library()]
    if corpus.FOLDER.is_dir():
        work += [(p, p.starts) for family in corpus.solvable(seeds).values() for p in family]
    solves, lost, moved = Counter[str](), Counter[str](), Counter[str]()
    for problem, starts in work:
        results = run(problem, starts, Auto(), "default", False)
        solved = confirmed(results)
        for rung, runs in Counter(results.rung[solved]).items():
            own = starts[
                solved & (results.rung == rung)
            ]  # rungs are independent, so no others change
            again = run(problem, own, Without(rung=rung), "default", False, time_limit=5)
            solves[rung] += runs
            lost[rung] += (~confirmed(again)).sum()
            moved[rung] += (confirmed(again) & ~again.kept_start).sum()
    print(f"{machine()}; {sum(len(starts) for _, starts in work)} runs")
    print("| rung | solves | fail without it | lose their start without it |")
    for rung in (rung.name for rung in ladder(Structure.of(work[0][0].box()))):
        print(f"| `{rung}` | {solves[rung]} | {lost[rung]} | {moved[rung]} |")


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=20)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    with threadpool_limits(1):
        main(options.starts, options.seeds)
