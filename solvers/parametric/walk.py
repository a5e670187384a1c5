"""Following a solution along a parameter."""

from collections.abc import Iterable
from typing import Any

from problems.problem import Problem
from problems.sources.loading import family
from solvers.methods.registry import DEFAULT
from solvers.results import Result
from solvers.running import resolve_method as chosen
from solvers.running import run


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
    name, preset = options.pop("method", DEFAULT), options.pop("preset", "default")
    method = chosen(name, preset, options)
    last: Result | None = None
    for value in values:
        problem = found.build((params or {}) | {parameter: value})
        resized = results and results[-1].problem.n != problem.n
        x0, last = (None, None) if resized else (x0, last)
        start = x0 if last is None else _carried(last, problem)
        start = problem.starts if start is None else problem.checked_starts(start, "x0")
        results.append(run(problem, start[:1], method, preset, True, **options)[0])
        if results[-1].solved:
            last = results[-1]
    return results


def _carried(last: Result, problem: Problem) -> Any:
    """A solution as the next start: by label if the same variables come in another order."""
    before, now = (p.labels.own or p.names for p in (last.problem, problem))
    reordered = before != now and set(before) == set(now) and len(set(now)) == len(now)
    return dict(zip(before, last.x, strict=True)) if reordered else last.x
