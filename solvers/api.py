"""The entry points. `solve` is `solve_many` with one start, and both hand over to `running.run`."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import InputError
from problems.labels.tables import is_labelled
from problems.labels.variables import is_named
from problems.loading import load_model, problem_of
from problems.problem import Problem
from problems.scenarios import make_scenarios
from solvers.analysis.scenario_tables import base_case, first_problem, solve_table
from solvers.analysis.scenarios import ScenarioSolver
from solvers.methods.registry import DEFAULT
from solvers.results import Result, Results
from solvers.running import resolve_method, run

BASE = "base"


def solve(
    problem: Any,
    x0: Any = None,
    method: str = DEFAULT,
    preset: str = "default",
    *,
    params: Mapping[str, Any] | None = None,
    **options: Any,
) -> Result:
    """Solve a problem from one start, and return a `Result`.

    >>> def firm(tax=0.0):
    ...     return eq.Problem(lambda q: 2 * q + tax - 10, [1.0], lower=0, names=["q"])
    >>> result = eq.solve(firm, params={"tax": 2}, tol=1e-8)
    >>> print(result.status, result["q"].round(3))
    solved 4.0

    - `problem` is a Problem, a Pyomo model, a function of parameters that returns either, a name
      from `equisweep list`, or a .py or .nl file.
    - `x0` is the start, by default the problem's first: an array, a dictionary by variable or
      block, or an earlier result.
    - `method` is a name from `equisweep list`. The default tries several strategies in turn.
    - `preset` is "default", or "printed" for the rules of Kanzow's paper as it prints them.
    - `params` sets the model's parameters by name, or single entries, as in "cost[gas]".

    The usual `options` are these, and docs/reference.md has the methods' own constants too.

        tol=1e-6             the largest natural residual that a solution may have
        rtol=0               a row may also be off by this share of the size of its terms
        strict=True          False accepts any point with a small residual, even if F is merely tiny
        max_iterations=None  4,000 for "auto" and 500 for other methods; 0 only judges the start
        time_limit=None      in seconds
        local=False          True stays near the start, and gives up quickly
        seed=0               of the methods' random choices
        history="scalars"    or "none", or "full" to keep x at every iterate
        callback=None        is called with each iterate, and stops the run by returning True
        progress=True        a long solve shows its progress on a terminal

    A run that fails raises nothing, so look at `result.solved`. The result then has the best point,
    with a status and a message that say why. Raises InputError for a malformed call. An exception
    from F other than ValueError or ArithmeticError is a bug in the model, and is raised too.
    """
    problem = problem_of(problem, params)
    start = problem.starts[:1] if x0 is None else problem.checked_starts(x0, "x0")
    if len(start) != 1:
        raise InputError(f"x0 holds {len(start)} starts; solve takes one, and solve_many several")
    return run(problem, start, resolve_method(method, preset, options), preset, True, **options)[0]


def solve_many(
    problem: Any,
    starts: Any = None,
    method: str = DEFAULT,
    preset: str = "default",
    *,
    params: Mapping[str, Any] | None = None,
    scenarios: Any = None,
    **options: Any,
) -> Results:
    """Solve from many starts, or for many values of the parameters, and return `Results`.

    >>> def firm(tax=0.0):
    ...     return eq.Problem(lambda q: 2 * q + tax - 10, [1.0], lower=0, names=["q"])
    >>> results = eq.solve_many(firm, scenarios=[{"tax": 2}, {"tax": 4}])
    >>> print(results.solved, results.x[:, 0].round(3))
    [ True  True] [4. 3.]

    `starts` has a start in each row, and is by default the problem's own starts. `problem`,
    `method`, `preset`, `params` and the `options` are as for `solve`. `scenarios` is one of:

    - a table with a column for each parameter: a DataFrame, a list of dictionaries or a file. A
      column "scenario" names the scenarios.
    - "grid", for every combination of the lists in `params`.
    - a number, for a Sobol sample of that size from the distributions in `params`. A distribution
      is one of SciPy's, or text such as "lognorm(0.3)" or "interval(1,2)".

    Each scenario is solved from each start, or with `starts="base"` from the solution at the
    default parameters. The runs are ordered by scenario and then by start, and no run depends on
    the others. One that is not solved holds its best point, and a status that says why.

    Raises InputError for a malformed call; a start or a scenario that fails never raises.
    """
    if scenarios is not None:
        return _scenarios(problem, starts, method, preset, dict(params or {}), scenarios, options)
    if isinstance(starts, str) and starts == BASE:
        raise InputError('starts="base" needs scenarios')
    problem = problem_of(problem, params)
    starts = problem.starts if starts is None else _checked(problem, starts)
    return run(problem, starts, resolve_method(method, preset, options), preset, False, **options)


def _checked(problem: Problem, starts: Any) -> Array:
    """Return the starts as (runs, n). With one variable, a flat list is a list of starts."""
    if (
        problem.n == 1
        and not is_named(starts)
        and np.ndim(starts) == 1
        and not any(is_labelled(s) or is_named(s) for s in islice(starts, 1))
    ):
        starts = np.reshape(np.asarray(starts), (-1, 1))
    return problem.checked_starts(starts, "starts")


def _scenarios(
    model: Any,
    starts: Any,
    method: str,
    preset: str,
    params: dict[str, Any],
    given: Any,
    options: dict[str, Any],
) -> Results:
    resolved = resolve_method(method, preset, options)
    if isinstance(given, Integral):
        given, count = "sobol", int(given)
    else:
        count = None
    seed = options.get("seed", 0)
    loaded, table, fixed = make_scenarios(load_model(model), given, params, count, seed)
    table, sampled = table.part(0, len(table)), bool(table.distributions)
    solver = ScenarioSolver(loaded.fixing(fixed), resolved, preset, options)
    if from_base := isinstance(starts, str) and starts == BASE:
        starts = base_case(solver)
    first = first_problem(solver, table)
    each = 1 if first is None else len(first.starts if starts is None else _checked(first, starts))
    own = None if starts is None else lambda problem: _checked(problem, starts)
    results = solve_table(solver, table, np.arange(len(table) * each), each, own, from_base)
    return replace(results, base=starts if from_base else None, sampled=sampled)
