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
    """Solve from `x0`, by default the problem's first start. Keywords are as for `solve_many`.

    A run that fails returns its best point, with a status and a message that say why. An
    exception from F other than ValueError or ArithmeticError is a bug in the model, and is raised.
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
    """Solve from each row of `starts`, shape (B, n); by default from the problem's own starts.

    Run i of the result belongs to start i and does not depend on the other runs. It is solved only
    if its natural residual is at most `tol`. Otherwise it holds the best point seen and a status
    that says why the search ended.

    `problem` is a Problem, a Pyomo model, a function that returns either, a library name or a file.
    `params` sets its parameters, or single entries of them, as in "cost[gas]". `scenarios` varies
    them: a DataFrame, a list of dictionaries or a file; "grid", over the lists in `params`; or a
    number of Sobol points, over the distributions in `params`. A distribution is one of SciPy's, or
    text such as "lognorm(0.3)" or "interval(1,2)". Each scenario is solved from each start, or with
    `starts="base"` from the solution at the default parameters.

    Keywords: any field of `solvers.options.Options`; `seed`; `history` ("none", "scalars" or
    "full"); `callback`, which sees each iterate and stops that run by returning True; and
    `progress=False`, which keeps a long solve from showing its progress on a terminal.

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
