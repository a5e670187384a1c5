"""The measurements behind speed.py."""

import copy
import time
from contextlib import ExitStack
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy.linalg import lapack

from benchmarks import peers
from benchmarks.common import TOL, is_solution, machine, random_starts, target, timed
from benchmarks.fast_calls import fast_calls
from benchmarks.plain_models import PLAIN
from problems import Problem, load
from problems.arrays import Array
from problems.library import ENTRIES
from solvers import solve, solve_many
from solvers.linalg import matrix as linalg

WANTED = {"kojshin": 10, "josephy": 10, "nash": 5, "colvdual": 5, "scarfbnum": 5}  # otherwise 2
SPARSE_TOL = 1e-8
REPEATS = 3  # of which everyone's best counts


@dataclass
class Score:
    name: str
    rate: float  # solved starts per CPU second
    share: float


def starts_for(problem: Problem) -> Array:
    return random_starts(problem, int(np.clip(2e6 / problem.n**2, 200, 50_000)))


def ours(problem: Problem, starts: Array) -> Score:
    seconds, results = timed(lambda: solve_many(problem, starts))
    solved = results.solved & is_solution(problem, results.x)
    return Score("equisweep", solved.sum() / seconds, solved.mean())


def theirs(
    name: str, solver: peers.Solver, problem: Problem, starts: Array, seconds: float
) -> Score:
    """On as many of the same starts, from the first on, as fit in the time."""
    points, began = list[Array](), time.process_time()
    while len(points) < len(starts) and (len(points) < 5 or time.process_time() - began < seconds):
        points.append(solver(starts[len(points)]))
    spent, solved = time.process_time() - began, is_solution(problem, np.array(points))
    return Score(name, solved.sum() / spent, solved.mean())


def race(problem: Problem, seconds: float) -> tuple[Score, Score]:
    """Us, and the best peer setting. Further rounds alternate between the two."""
    starts, solvers = starts_for(problem), peers.dense(problem, fast_calls(problem), TOL)
    solve_many(problem, starts[:20])  # so that imports are not counted
    best = max((theirs(*peer, problem, starts, seconds) for peer in solvers.items()), key=_rate)
    us = ours(problem, starts)
    for _ in range(REPEATS - 1 if len(starts) / us.rate < 2 else 0):
        best = max(best, theirs(best.name, solvers[best.name], problem, starts, seconds), key=_rate)
        us = max(us, ours(problem, starts), key=_rate)
    return us, best


def _rate(score: Score) -> float:
    return score.rate


def overhead(problem: Problem) -> float:
    """The whole solve's time over that in F, its Jacobian and the LU."""
    inside = [0.0]

    def counted(function: Any) -> Any:
        def call(*arguments: Any) -> Any:
            began = time.perf_counter()
            result = function(*arguments)
            inside[0] += time.perf_counter() - began
            return result

        return call

    problem = copy.copy(problem)
    problem.F, problem.jacobian = counted(problem.F), counted(problem.jacobian)
    with ExitStack() as stack:
        for module, name in [(linalg, "solve1"), (lapack, "dgetrf"), (lapack, "dgetrs")]:
            stack.enter_context(patch.object(module, name, counted(getattr(module, name))))
        starts, began = starts_for(problem), time.perf_counter()
        solve_many(problem, starts)
        return (time.perf_counter() - began) / inside[0]


def alone() -> None:
    problem = load("nash")
    starts, solvers = random_starts(problem, 200), peers.dense(problem, fast_calls(problem), TOL)
    ratios = []
    for _ in range(REPEATS):
        petsc = max(theirs(name, solvers[name], problem, starts, 0.3).rate for name in peers.PETSC)
        seconds, solved = timed(lambda: sum(solve(problem, x0).solved for x0 in starts))
        ratios.append(petsc * seconds / solved)
    target("one start of nash alone, our time / PETSc's best", float(np.median(ratios)), "<=", 4)


def traced() -> None:
    for name, plain in PLAIN.items():
        by_hand, starts = load(name), starts_for(plain)
        pairs = [(ours(by_hand, starts).rate, ours(plain, starts).rate) for _ in range(REPEATS)]
        target(
            f"{name}, time traced / vectorised by hand", np.divide(*np.max(pairs, axis=0)), "<=", 2
        )


def obstacle() -> None:
    problem = load("obstacle", size=300)
    solvers = {"equisweep": lambda x0: solve(problem, x0, tol=SPARSE_TOL).x}
    times = {}
    for name, solver in (solvers | peers.sparse(problem, SPARSE_TOL)).items():
        seconds, x = timed(lambda: solver(problem.starts[0]))  # noqa: B023
        solved = is_solution(problem, x[None], SPARSE_TOL)[0]
        times[name] = seconds if solved else np.inf
        print(f"obstacle at 300, {name}: {seconds:.1f} s" + ("" if solved else ", not solved"))
    mine = times.pop("equisweep")
    target("obstacle at 300, PETSc's best time / ours", min(times.values()) / mine, ">=", 1.5)


def plot(scores: dict[str, tuple[Score, Score]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 5.6), layout="constrained")
    axes, names = figure.subplots(), sorted(scores, key=lambda name: scores[name][0].rate)
    us, peer = ([scores[name][side].rate or np.nan for name in names] for side in (0, 1))
    axes.hlines(names, peer, us, color="#cccccc")
    axes.plot(us, names, "o", color="#D55E00", label="equisweep, auto")
    axes.plot(peer, names, "s", color="#555555", label="best peer setting, if any solves a start")
    axes.set(xscale="log", xlabel="solved starts per CPU second")
    figure.legend(frameon=False, loc="outside upper center", ncols=2)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main(seconds: float, only: list[str] | None, picture: Path | None) -> None:
    print(
        machine(), *(f"{name} {version(name)}" for name in ("numpy", "scipy", "petsc4py")), sep=", "
    )
    np.seterr(all="ignore")
    print("| problem | n | ours per s | best peer | per s | it solves | ratio | overhead |")
    scores, overheads = {}, {}
    for name in only or [name for name, entry in ENTRIES.items() if entry.module != "membranes"]:
        problem = load(name)
        scores[name] = us, peer = race(problem, seconds)
        if problem.n >= 40:
            overheads[name] = overhead(problem)
        cells = [peer.name, f"{peer.rate:,.0f}", f"{peer.share:.0%}", f"{us.rate / peer.rate:.1f}"]
        cells = [
            name,
            str(problem.n),
            f"{us.rate:,.0f}",
            *(cells if peer.rate else ["none", "", "", ""]),
        ]
        print(
            "|",
            " | ".join(cells),
            f"| {overheads[name]:.2f} |" if name in overheads else "| |",
            flush=True,
        )
    ratios = {name: us.rate / peer.rate for name, (us, peer) in scores.items() if peer.rate}
    for name, ratio in ratios.items():
        if name in WANTED or ratio < 2:
            target(f"{name}, our rate / the best peer's", ratio, ">=", WANTED.get(name, 2))
    target("least ratio", min(ratios.values(), default=np.nan), ">=", 2)
    target("geometric mean of the ratios", np.exp(np.log(list(ratios.values())).mean()), ">=", 20)
    target("least share that we solve", min(us.share for us, _ in scores.values()), ">=", 0.9)
    if overheads:
        target("largest overhead at n >= 40", max(overheads.values()), "<=", 2)
    if picture:
        plot(scores, picture)
    alone()
    traced()
    if not only:
        obstacle()
