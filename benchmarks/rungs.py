"""What each node of `auto`'s tree adds: the runs that it solves, and their fate without it.

python benchmarks/rungs.py [--starts 10] [--seeds 2] [--only multistart]

Each run is solved once, with a note of the stages that it takes. A stage is then removed only for
the runs that it solved, since no other run can be lost. That ends early once the stage has proved
its worth, so the counts of lost runs are lower bounds.
"""

import sys
from argparse import ArgumentParser
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

sys.path[0] = str(Path(__file__).resolve().parents[1])

from benchmarks import corpus
from benchmarks.common import confirmed, library, machine, random_starts, timed
from problems import Problem
from problems.arrays import Array
from solvers import Results
from solvers.methods.auto import SMALL, Auto
from solvers.methods.method import Method
from solvers.methods.sequence import Stage, rebuilt, without
from solvers.running import run

TIME_LIMIT = 2.0  # seconds for one run
PROOF = 3  # lost runs, after which a stage has proved its worth
STAGE_SECONDS = 4.0  # after which we stop removing one stage


@dataclass
class SolvedRun:
    problem: Problem
    start: Array
    seconds: float
    kept_start: bool


def work(starts: int, seeds: int) -> Iterator[tuple[Problem, Array]]:
    """Yield each problem with its starts."""
    for problem in library():
        yield problem, np.vstack([problem.starts, random_starts(problem, starts)])
    if corpus.FOLDER.is_dir():
        for family in corpus.solvable(seeds).values():
            yield from ((problem, problem.starts) for problem in family)
        for problem in corpus.nonlinear():
            # Only poor starts reach the last rungs often enough to tell what those add.
            poor = random_starts(problem, starts // 2 if problem.n <= SMALL else 0)
            yield problem, np.vstack([problem.starts, poor])


def solve(method: Method, problem: Problem, start: Array) -> tuple[float, Results]:
    options: dict[str, Any] = {"time_limit": TIME_LIMIT, "history": "none", "progress": False}
    return timed(partial(run, problem, start[None], method, "default", False, **options))


def watched(method: Method, taken: list[str]) -> Method:
    """Return a copy that appends to `taken` the path of each stage that its one run takes."""

    def watch(path: str, stage: Stage[Any]) -> Stage[Any]:
        def when(facts: Any, which: Array) -> Array | bool:
            meets = True if stage.when is None else stage.when(facts, which)
            if np.any(meets):
                taken.append(path)
            return meets

        return replace(stage, when=when)

    return rebuilt(method, watch)


def all_stages(method: Method) -> list[str]:
    """Return the path of each stage below a ladder, in the order of the tree."""
    paths = []

    def note(path: str, stage: Stage[Any]) -> Stage[Any]:
        paths.append(_below_ladder(path))
        return stage

    rebuilt(method, note)
    return [path for path in dict.fromkeys(paths) if path]


def _below_ladder(path: str) -> str:
    return path.partition("/")[2]


def credited(taken: list[str], stages: list[str]) -> set[str]:
    """Return the stages to which a solved run may owe its solution.

    They are the last that it took, and those above that. But `pivoting` solves a linear problem at
    each iteration, so there they are all the paths that it took, and all the proximal terms.
    """
    last = taken[-1]
    if last.startswith("pivoting"):
        within = {path for path in taken if path.startswith("pivoting")}
        return within | {path for path in stages if path.startswith("pivoting/proximal term")}
    return {path for path in stages if f"{last}/".startswith(f"{path}/")}


def ablate(method: Method, runs: list[SolvedRun]) -> list[int | str]:
    """Solve some of the runs again, and return the columns of the table that describe them."""
    tried = lost = moved = 0
    before = after = 0.0
    for k in np.random.default_rng(0).permutation(len(runs)):
        if lost >= PROOF or after > STAGE_SECONDS:
            break
        seconds, again = solve(method, runs[k].problem, runs[k].start)
        is_solved = bool(confirmed(again)[0])
        tried += 1
        lost += not is_solved
        moved += is_solved and runs[k].kept_start and not again.kept_start[0]
        before += runs[k].seconds
        after += seconds
    return [tried, lost, moved, f"{after / before:.1f}" if tried else ""]


def main(starts: int, seeds: int, only: str) -> None:
    taken: list[str] = []
    auto = Auto()
    watching, stages = watched(auto, taken), all_stages(auto)
    reached, solved_by = Counter[str](), defaultdict[str, list[SolvedRun]](list)
    count = solved = 0
    for problem, points in work(starts, seeds):
        for start in points:
            taken.clear()
            seconds, results = solve(watching, problem, start)
            paths = [_below_ladder(path) for path in taken]
            reached.update(set(paths))
            count += 1
            if confirmed(results)[0]:
                solved += 1
                solved_run = SolvedRun(problem, start, seconds, bool(results.kept_start[0]))
                for stage in credited(paths, stages):
                    solved_by[stage].append(solved_run)

    print(f"{machine()}; {solved} of {count} runs solved")
    print("| stage | reached | solves | tried without it | lost | lose their start | time ratio |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for stage in stages:
        if stage.startswith(only):
            runs = solved_by[stage]
            columns = [reached[stage], len(runs), *ablate(without(auto, stage), runs)]
            print(f"| `{stage}` |", " | ".join(map(str, columns)), "|", flush=True)


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument(
        "--starts",
        type=int,
        default=10,
        help="random ones, in the library; half as many for small nonlinear problems",
    )
    parser.add_argument("--seeds", type=int, default=2, help="of each generated family")
    parser.add_argument("--only", default="", help="remove only the stages whose path begins so")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        main(arguments.starts, arguments.seeds, arguments.only)
