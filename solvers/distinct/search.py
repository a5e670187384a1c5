"""`find_all`: many starts, then rounds of deflation until they bring nothing new."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.derivatives.evaluator import evaluator
from problems.errors import InputError
from problems.problem import Problem
from problems.sampling import spread
from solvers.distinct import geometry
from solvers.distinct.deflation import Deflation
from solvers.distinct.location import locate
from solvers.distinct.sameness import groups
from solvers.methods import DEFAULT, named
from solvers.options import check
from solvers.solve import check_problem, run

MOST_STARTS = 256
ROUNDS = 8
POLES = 200  # with more isolated solutions than this, deflation stops
NEARBY = np.array([1e-3, 1e-2, 0.1, 0.5, 2.0])  # relative distances of starts around a solution


@dataclass(frozen=True, eq=False)
class Solutions:
    """Distinct solutions, one per row, the most often reached first."""

    x: Array
    f: Array
    residual: Array
    count: Array  # the runs that reached it
    isolated: Array  # False for a continuum, of which x is one point
    runs: int  # made in all, solved or not

    def __len__(self) -> int:
        return len(self.x)


def find_all(
    problem: Problem, starts: Any = None, method: str = DEFAULT, seed: int = 0, **options: Any
) -> Solutions:
    """The distinct solutions that multi-start and deflation find. There may be others.

    `starts` is a number of random starts to add to the problem's own, or the starts as rows. The
    default is 256, and fewer above 60 variables. Other keywords are as for `solve_many`.
    """
    check_problem(problem)
    check("seed", seed)
    rng, options = np.random.default_rng(seed), options | {"seed": seed, "history": "none"}
    prepared = evaluator(problem)
    first = _first_starts(problem, starts, rng)
    results = run(
        problem, first, named(method), options.pop("preset", "default"), False, prepared, **options
    )
    project = geometry.Projector(prepared, options)
    x, alone, runs = np.empty((0, problem.n)), np.empty(0, dtype=bool), 0
    places, blur = x, np.empty(0)
    for round_ in range(ROUNDS + 1):
        reached = results.x[results.solved]
        located = locate(prepared, reached, results.f[results.solved])
        polished, good = project.judged(located.x)
        before, runs = len(x), runs + len(results)
        x = np.vstack([x, np.where(good[:, None], polished, reached)])
        places, blur = np.vstack([places, located.x]), np.append(blur, located.blur)
        leader = groups(places, blur)
        new = np.unique(leader[leader >= before])
        alone = np.append(alone, np.ones(len(x) - before, dtype=bool))
        alone[new] = geometry.isolated(project, x[new], rng)
        known = places[np.unique(leader[alone[leader]])]
        if not alone[new].any() or len(known) > POLES or round_ == ROUNDS:
            break
        size = np.where(known.any(axis=0), np.abs(known).max(axis=0), problem.scale)
        deflating = Deflation(known=known, size=size)
        near = _around(problem, x[new[alone[new]]], size, len(first), rng)
        points = np.vstack([near, _random(problem, len(first) // 2, rng)])
        results = run(problem, points, deflating, "default", False, prepared, **options)

    if not alone[leader].all():  # the end of a continuum can pass for isolated, so try them all
        leaders, inverse = np.unique(leader, return_inverse=True)
        merged = leaders[geometry.continua(project, x[leaders])]
        alone[merged[merged != leaders]] = False
        leader = merged[inverse]
    distinct, count = np.unique(leader, return_counts=True)
    order = np.argsort(-count, kind="stable")
    x, f = x[distinct[order]], problem.evaluate(x[distinct[order]])
    residual = problem.box().residual(x, f)
    return Solutions(x, f, residual, count[order], alone[distinct[order]], runs)


def _first_starts(problem: Problem, starts: Any, rng: np.random.Generator) -> Array:
    if starts is None:
        starts = int(np.clip(1e6 / problem.n**2, 4, MOST_STARTS))
    if not isinstance(starts, Integral):
        return problem.checked_starts(starts, "starts")
    if int(starts) < 0:
        raise InputError(f"starts must be a count, or starts as rows, not {starts}")
    return np.vstack([problem.starts, _random(problem, int(starts), rng)])


def _random(problem: Problem, count: int, rng: np.random.Generator) -> Array:
    """Half as in a sweep. The rest go further out, or onto bounds, where corner solutions lie."""
    unit = rng.random((count, problem.n))
    near, far, corner = np.split(unit, [count // 2, 3 * count // 4])
    on_bound = np.where(rng.random(corner.shape) < 0.5, problem.lower, problem.upper)
    pinned = np.isfinite(on_bound) & (rng.random(corner.shape) < 0.8)
    corner = np.where(pinned, on_bound, spread(problem, corner))
    farther = spread(problem, far[::2], decades=2.5), spread(problem, far[1::2], decades=5)
    return np.vstack([spread(problem, near), *farther, corner])


def _around(problem: Problem, x: Array, size: Array, count: int, rng: np.random.Generator) -> Array:
    """Starts close to solutions, to catch their neighbours."""
    centres = x[np.arange(count) % len(x)]
    offsets = rng.choice(NEARBY, (count, 1)) * size * rng.normal(size=centres.shape)
    return problem.box().reflect(centres + offsets)
