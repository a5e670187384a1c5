"""`follow`: from a model and a range to the seeds of its branches."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import InputError
from problems.parametric.columns import column_of
from problems.parametric.varied import Varied
from problems.problem import Problem
from problems.sources.loading import family
from problems.validation import numbers
from solvers.analysis.find_all import find_all
from solvers.methods.registry import DEFAULT, named
from solvers.parametric.branches.cells import Curves
from solvers.parametric.branches.result import Branches
from solvers.parametric.branches.tracing import Tracer
from solvers.parametric.engine import Engine
from solvers.running import resolve_method as chosen

SAMPLES = 9  # values at which `find_all` looks for branches; a third as many in a large model
LARGE = 60  # variables


def follow(
    model: Any,
    parameter: str,
    interval: tuple[float, float],
    x0: Any = None,
    *,
    dynamic: str | Iterable[str] | None = None,
    params: Mapping[str, Any] | None = None,
    samples: int | None = None,
    method: str = DEFAULT,
    preset: str = "default",
    **options: Any,
) -> Branches:
    """Every branch of solutions over a parameter's range, with its events and its stability.

    Branches are looked for at `samples` values, by `find_all`, from `x0` if it is given. `dynamic`
    names the variables or blocks that move as x' = -F(x), while the others adjust at once.
    """
    chosen(method, preset, options)
    ends = np.sort(numbers(interval, "the interval").ravel())
    if len(ends) != 2 or not -np.inf < ends[0] < ends[1] < np.inf:
        raise InputError(f"the range of {parameter} needs two different, finite ends")
    if samples is not None and not (isinstance(samples, int) and 2 <= samples <= 10_000):
        raise InputError(f"samples must be a whole number from 2 to 10,000, not {samples!r}")
    given, middle = dict(params or {}), dict[str, Any]()
    found = family(model).knowing([*given, parameter.partition("[")[0]], given)
    column_of(parameter, found, given).set(middle, float(ends[0] + 0.4871 * np.ptp(ends)))
    varied = Varied(found, [parameter], given | middle)
    if not varied.base.n:
        raise InputError(f"{varied.base.name} has no variables")
    moving = _dynamic(varied.base, dynamic)
    seeds = list(_seeds(varied, ends, samples, x0, options | {"method": method, "preset": preset}))
    sizes = np.abs(np.reshape(seeds, (-1, varied.base.n + 1))[:, :-1]).max(axis=0, initial=0)
    floor = np.where(sizes > 1e-6 * varied.base.scale, sizes, varied.base.scale)
    tracer = Tracer(Curves(varied, ends, floor), moving)
    with np.errstate(all="ignore"), varied.surroundings():
        for seed in seeds:
            tracer.explore(seed)
    if tracer.broken or not tracer.branches:
        where = ", ".join(f"{value:.6g}" for value in tracer.broken[:8])
        lost = f"a branch could not be followed beyond {parameter} = {where}"
        warnings.warn(lost if where else "no isolated solution was found to follow", stacklevel=2)
    tolerances = {name: options[name] for name in ("tol", "rtol", "strict") if name in options}
    judging = tolerances | {"max_iterations": 3, "history": "none", "progress": False}
    return Branches(
        tracer, Engine(varied.family, varied.fixed, named("semismooth"), preset, judging)
    )


def _dynamic(problem: Problem, names: str | Iterable[str] | None) -> Array:
    moving = np.full(problem.n, names is None)
    for name in [names] if isinstance(names, str) else names or ():
        try:
            moving[problem.select(np.arange(problem.n), name)] = True
        except KeyError as error:
            raise InputError(f"in dynamic, {error.args[0]}") from None
    return moving


def _seeds(
    varied: Varied, ends: Array, samples: int | None, x0: Any, options: Any
) -> Iterator[Array]:
    """Off the round values, at which models tend to be singular, and from the middle outwards."""
    large = varied.base.n > LARGE
    shares = np.linspace(0.0013, 0.9981, samples or (SAMPLES // 3 if large else SAMPLES))
    search: dict[str, Any] = {
        "max_iterations": 60 if large else 150,
        "progress": False,
        "max_runs": 12 if large else 600,
    }
    search |= {name: value for name, value in options.items() if value is not None}
    starts = (0 if large else 32) if x0 is None else varied.base.checked_starts(x0, "x0")
    for p in ends[0] + np.ptp(ends) * shares[np.argsort(np.abs(shares - 0.5)), None]:
        problem = None
        with suppress(ValueError):  # the model rejects this value
            problem = varied.problem(p)
        if problem is not None:
            found = find_all(problem, starts, **search)
            yield from (np.append(x, p) for x in found.x[found.isolated])
