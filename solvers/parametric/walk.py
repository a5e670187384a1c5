"""Following a solution along a parameter."""

from collections.abc import Iterable
from typing import Any

from problems.sources.loading import family
from solvers.core.result import Result
from solvers.solve import solve


def walk(
    model: Any,
    parameter: str,
    values: Iterable[Any],
    x0: Any = None,
    params: dict[str, Any] | None = None,
    **options: Any,
) -> list[Result]:
    """Solve for each value of `parameter` in turn, starting from the last solution found.

    `model` is a library name, a model file, or a function of its parameters that returns a Problem.
    `params` sets its other parameters, and other keywords are as for `solve`.
    """
    found, results = family(model), list[Result]()
    for value in values:
        problem = found.build((params or {}) | {parameter: value})
        resized = results and results[-1].problem.n != problem.n
        results.append(solve(problem, x0 := None if resized else x0, **options))
        if results[-1].solved:
            x0 = results[-1].x
    return results
