"""The command line's sweep, from Python."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from os import PathLike, fspath
from pathlib import Path
from typing import Any, cast

from problems.errors import InputError, InputTypeError
from runner.config import syntax
from runner.config.settings import (
    Cluster,
    ScenarioSource,
    Settings,
    expand_methods,
    expand_problems,
    load_plugins,
    split_axes,
    start_source,
)
from runner.execution.execute import default_folder, execute
from runner.places import place
from runner.planning import estimate, survey
from runner.starts.files import StartTable
from solvers.options import resolve


def sweep(
    problem: Any = "hard",
    method: str | list[str] = "auto",
    starts: Any = "listed",
    out: str | PathLike[str] | None = None,
    *,
    count: int | None = None,
    spread: float | None = None,
    params: dict[str, Any] | None = None,
    scenarios: Any = None,
    seed: int = 0,
    history: str = "scalars",
    preset: str = "default",
    plugins: str | PathLike[str] | Sequence[str | PathLike[str]] | None = None,
    client: Any = None,
    workers: int | None = None,
    dry_run: bool = False,
    quiet: bool = False,
    **options: Any,
) -> Any:
    """Solve every problem from every start with every method, and return the results folder.

    That is a Path, or the text of an s3:// address.

    `problem` is a Problem, a function of parameters that returns one, a library name or suite, a
    model file, or a list of these. `starts` is a number of random starts; "listed", "random" or
    "sobol", with `count` and `spread`; a file; or an array with a start per row. `params` maps each
    parameter to a value or a list. `scenarios` is as for `solve_many`, and `starts` may then be
    "base". `plugins` are Python files that register methods. `client` is
    your own Dask Client, which stays open; without one, a local cluster of `workers` serves. Other
    keywords are solver options, each a value or a list.

    Calling it again with the same `out` resumes or extends the sweep. Raises InputError, a
    ValueError, for bad input, and RuntimeError if the cluster or the disk fails.
    """
    sources = list(problem) if isinstance(problem, list | tuple) else [problem]
    named = [fspath(source) for source in sources if isinstance(source, str | PathLike)]
    live = [source for source in sources if not isinstance(source, str | PathLike)]
    if not sources:
        raise InputError("no problem is named")
    if not isinstance(params, Mapping | None):
        raise InputTypeError(f"params must be a dictionary by name, not {type(params).__name__}")
    table = None
    if isinstance(starts, Integral):
        starts, count = "random", cast(int, starts)
    elif not isinstance(starts, str | PathLike):
        starts, table = "given.npy", StartTable(Path("the array of starts"), starts)
    source = ScenarioSource(None if scenarios is None else "table")
    if isinstance(scenarios, Integral):
        source, scenarios = ScenarioSource("sobol", int(scenarios)), None
    elif isinstance(scenarios, str | PathLike):
        source, scenarios = ScenarioSource(fspath(scenarios)), None
    files = [fspath(file) for file in _several("plugins", plugins or [])]
    load_plugins(files)
    chosen = start_source(fspath(starts))
    options, axes = split_axes(options)
    settings = Settings(
        problem=expand_problems(named) if named else [],
        method=expand_methods(
            syntax.names(method) if isinstance(method, str) else _several("method", method)
        ),
        plugins=files,
        starts=replace(chosen, count=count, spread=chosen.spread if spread is None else spread),
        solver=resolve(preset, options),
        axes=axes,
        cluster=Cluster(workers=workers),
        params=dict(params or {}),
        scenarios=source,
        seed=seed,
        history=history,
        out=None if out is None else fspath(out),
    )
    settings.check()
    plan = survey.plan(settings, [*settings.problem, *live], table, scenarios)
    folder = place(settings.out or default_folder())
    if dry_run:
        print(estimate.dry_run(plan, folder))
    else:
        execute(plan, folder, f"call sweep again with out={str(folder)!r}", client, quiet)
    return folder


def _several(key: str, given: Any) -> list[Any]:
    """One name or path, or several, as a list."""
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(name, str | PathLike) for name in names):
        raise InputTypeError(f"{key} must be a name or a list of names, not {given!r}")
    return names
