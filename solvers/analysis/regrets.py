"""What each player could gain by deviating alone, as far as local searches can find.

A player with few variables is searched by SLSQP on its own functions, which needs no trace. For a
larger one, the problem is solved again with all that is not the player's held fixed. Either way, a
choice counts only if the player's own functions find it feasible and better.
"""

import copy
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import InputError, InputTypeError
from problems.evaluation.evaluator import Evaluator, evaluator
from problems.sampling import scatter, sobol, spread
from solvers.methods.registry import DEFAULT, named
from solvers.results import Result
from solvers.running import run

NEAR = 0.1  # the first two starts lie up to this many units from the answer, on either side
FEW_VARIABLES = 12  # with more, differences make SLSQP slower than solving the problem again
ITERATIONS = 300  # of each search of a large player
SOBOL_DIMENSIONS = 1000


def regrets(result: Result, starts: int = 8, seed: int = 0) -> dict[str, float]:
    """Return, by player, the most that it was found to gain by changing only its own variables.

    >>> firm = eq.Player("q", maximize=lambda q: (10 - q) * q, name="firm")
    >>> problem = eq.Problem.from_players([firm], {"q": eq.Block(lower=0)})
    >>> round(eq.regrets(eq.solve(problem))["firm"], 6)
    0.0

    `result` is one run of a problem from `Problem.from_players`. The search begins at its answer,
    beside it, and at `starts` points spread over the bounds, which `seed` chooses. The player keeps
    to its own constraints and to the shared ones. A gain above the tolerance proves that the point
    is no equilibrium, but a gain of 0 does not prove that it is one.
    """
    from problems.players.deviation import BestResponse  # these load the tracer
    from problems.players.game import Game

    if not isinstance(result, Result):
        raise InputTypeError(f"regrets takes one Result, not {type(result).__name__}")
    problem, x, gains = result.problem, result.x, {}
    if not isinstance(problem.F, Game):
        raise InputError("regrets needs a result that holds a problem from Problem.from_players")
    if not isinstance(starts, int) or starts < 0:
        raise InputError(f"starts must be a whole number from 0, not {starts!r}")
    points, prepared = _starts(result, starts, seed), cache(lambda: evaluator(problem))
    for role in problem.F.roles:
        with np.errstate(all="ignore"), problem.surroundings():
            best = BestResponse(problem, role, x)
            if len(role.own) <= FEW_VARIABLES:
                for point in points:
                    best.search_from(point[role.own])
            else:
                for point in _solved_alone(prepared(), x, np.append(role.own, role.rows), points):
                    best.consider(point[role.own])
            gains[role.name] = float(best.gain) if np.isfinite(role.cost(x)) else np.nan
    return gains


def _starts(result: Result, count: int, seed: int) -> Array:
    """Half of the spread points have the size of the model's start, and half that of the answer."""
    problem, x = result.problem, result.x
    step = NEAR * problem.unit(x) * (0.5 + scatter(problem.n) / 2)
    # Players search one at a time, so few dimensions of the sequence are ever needed together.
    unit = sobol(min(problem.n, SOBOL_DIMENSIONS), seed, 0, count)
    unit = unit[:, np.arange(problem.n) % unit.shape[1]]
    like_answer = copy.copy(problem)
    like_answer.scale = problem.unit(x)
    wide = spread(problem, unit[: count // 2]), spread(like_answer, unit[count // 2 :])
    return problem.box().clip(np.vstack([x, x + step, x - step, *wide]))


def _solved_alone(whole: Evaluator, x: Array, free: Array, points: Array) -> Array:
    """Solve from each point, with all but the `free` variables fixed as they are in x."""
    problem = whole.problem
    alone = copy.copy(problem)
    alone.lower, alone.upper, alone.outputs = x.copy(), x.copy(), None
    alone.lower[free], alone.upper[free] = problem.lower[free], problem.upper[free]
    options: dict[str, Any] = {
        "history": "none",
        "progress": False,
        "max_iterations": ITERATIONS,
        "tol": 1e-9,
    }
    own = replace(whole, problem=alone, box=alone.box(), known={})
    return run(alone, own.box.clip(points), named(DEFAULT), "default", False, own, **options).x
