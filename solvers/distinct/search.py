"""`find_all`: many starts, then rounds of cheap local runs until new solutions dry up.

The share of runs that reached a solution which no other did estimates the chance that the next
run finds a new one. While there are such solutions, rounds are larger and we wait for longer.

I. J. Good, "The population frequencies of species and the estimation of population parameters".
"""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.derivatives.evaluator import Evaluator, evaluator
from problems.errors import InputError
from problems.problem import Problem
from problems.sources.loading import problem_of
from solvers.algorithms.newton import Newton
from solvers.core.method import Method
from solvers.core.result import Results
from solvers.distinct import starts as draw
from solvers.distinct.catalogue import Catalogue
from solvers.distinct.deflation import Deflation
from solvers.distinct.faces import Faces
from solvers.distinct.geometry import Projector
from solvers.methods import DEFAULT, named
from solvers.options import check
from solvers.running import run

MOST_STARTS = 256
RUNS = 100  # the default budget, for each default start
PATIENCE = 4  # rounds with nothing new, while some solution has been reached only once
POLES = 32  # the solutions that are deflated: those that draw the most runs
FOLDS = 8  # solutions from which a round looks across folds
UNDECIDED = ("stalled", "diverged", "iteration_limit")
LOCAL = Newton(budget=30)


@dataclass(frozen=True, eq=False)
class Solutions:
    """Distinct solutions, one per row, the most often reached first."""

    x: Array
    f: Array
    residual: Array
    count: Array  # the runs that reached it
    isolated: Array  # False for a continuum, of which x is one point
    runs: int  # made in all, solved or not
    dried_up: bool = True  # False if `max_runs` ended the search, so that more are likely

    def __len__(self) -> int:
        return len(self.x)


def find_all(
    problem: Any,
    starts: Any = None,
    method: str = DEFAULT,
    seed: int = 0,
    *,
    max_runs: int | None = None,
    **options: Any,
) -> Solutions:
    """The distinct solutions that a search finds until they dry up. There may be others.

    `starts` is a number of random starts to add to the problem's own, or the starts as rows. The
    default is 256, and fewer above 60 variables. `method` solves from all of these. Local runs
    follow, up to `max_runs` in all: by default 25,600 more, and fewer above 60 variables.
    Other keywords are as for `solve_many`.
    """
    problem = problem_of(problem, options.pop("params", None))
    check("seed", seed)
    whole = isinstance(max_runs, Integral) and not isinstance(max_runs, bool)
    if max_runs is not None and not (whole and max_runs > 0):
        raise InputError(f"max_runs must be a whole number from 1, not {max_runs!r}")
    rng, options = np.random.default_rng(seed), options | {"seed": seed, "history": "none"}
    prepared, preset = evaluator(problem), options.pop("preset", "default")
    usual = int(np.clip(1e6 / problem.n**2, 4, MOST_STARTS))
    first = _first_starts(problem, usual if starts is None else starts, rng)
    results = run(problem, first, named(method), preset, False, prepared, **options)
    catalogue = Catalogue(Projector(prepared, options), rng)

    def solve(points: Array, local: Method) -> Results:
        return run(problem, points, local, "default", False, prepared, **options)

    dried_up = True
    if catalogue.add(results) or np.isin(results.status, UNDECIDED).all():
        budget = len(first) + RUNS * usual if max_runs is None else max_runs
        if options.get("max_iterations") != 0:
            with np.errstate(all="ignore"), problem.surroundings():
                dried_up = _rounds(prepared, catalogue, solve, len(first), budget)
    x, count, isolated = catalogue.distinct()
    f = problem.evaluate(x)
    return Solutions(x, f, problem.box().residual(x, f), count, isolated, catalogue.runs, dried_up)


def _first_starts(problem: Problem, starts: Any, rng: np.random.Generator) -> Array:
    if not isinstance(starts, Integral):
        return problem.checked_starts(starts, "starts")
    if int(starts) < 0:
        raise InputError(f"starts must be a count, or starts as rows, not {starts}")
    return np.vstack([problem.starts, draw.random(problem, int(starts), rng)])


def _proved_linear(problem: Problem) -> bool:
    from problems.derivatives.linear import linear_rows  # CasADi is slow to import

    proved = linear_rows(problem, problem.box().clip(problem.starts[:1]))
    return proved is not None and bool(proved[0].all())


def _rounds(
    prepared: Evaluator,
    catalogue: Catalogue,
    solve: Callable[[Array, Method], Results],
    size: int,
    budget: int,
) -> bool:
    """Add to the catalogue. Returns whether new solutions dried up within the budget of runs."""
    problem, rng, idle = prepared.problem, catalogue.rng, 0
    faces = Faces(prepared, rng)

    def attempt(points: Array, method: Method) -> int:
        points = points[: max(budget - catalogue.runs, 0)]
        return catalogue.add(solve(points, method)) if len(points) else 0

    while catalogue.runs < budget:
        new = attempt(faces.candidates(catalogue.isolated()[0]), LOCAL)
        known, count = catalogue.isolated()
        if faces.exhausted and _proved_linear(problem):
            return catalogue.runs < budget
        if len(known):
            once = 0 if faces.affine else np.sum(count == 1)  # a linear face is tried only once
            rarity = count**-2.0 / np.sum(count**-2.0)
            rare = known[rng.choice(len(known), size + 4 * once, p=rarity)]
            points = [draw.across_folds(prepared, np.unique(rare[:FOLDS], axis=0), rng)]
            if len(known) > 2 and not faces.affine:
                points += [draw.mixed(rare, known, rng)]
            unit = np.where(known.any(axis=0), np.abs(known).max(axis=0), problem.scale)
            if once:
                points += [draw.around(problem, rare, unit, rng)]
            new += attempt(np.vstack(points), LOCAL)
            points = [draw.around(problem, rare[:size], unit, rng)]
            points += [draw.random(problem, size // 2, rng)]
            poles = catalogue.isolated()[0][:POLES]
            new += attempt(np.vstack(points), Deflation(known=poles, size=unit))
        idle = 0 if new else idle + 1
        if idle >= (PATIENCE if np.any(catalogue.isolated()[1] == 1) else 1):
            return catalogue.runs < budget
    return False
