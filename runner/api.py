"""`sweep`: what the command line's sweep does, from Python and without Hydra."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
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
from runner.execution.pool import head_start
from runner.locations import as_location
from runner.planning import resume
from runner.planning.inspection import make_plan
from runner.starts import StartTable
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
    """Solve every problem from every start with every method, and store each run in a folder.

    >>> folder = eq.sweep("nash", ["semismooth", "auto"], starts=4, out="results/a", quiet=True)
    >>> eq.query(folder, "SELECT count(*) AS runs FROM runs").to_pylist()
    [{'runs': 8}]

    - `problem` is a Problem, a function of parameters that returns one, the name of a library
      problem or suite, a model file, or a list of these.
    - `method` is a name or a list, or "paper" or "all". `plugins` are Python files that add
      methods.
    - `starts` is a number of random starts, a file, an array with one start in each row, "listed"
      for the model's own, "random" or "sobol". `count` is their number, and `seed` draws them.
      Where a bound is infinite, they range over `spread` powers of ten around the model's start.
    - `out` is the folder, by default results/<date-time>, or s3://BUCKET/FOLDER. Calling `sweep`
      again with the same `out` resumes or extends the sweep.
    - `params` maps each parameter to a value or to a list of values.
    - `scenarios` is as for `solve_many`. With it, `starts` may also be "base".
    - `history` is what to store of each iterate: "scalars", "none", or "full" to add x.
    - `client` is your own Dask Client, which stays open. Without one, the sweep starts a local
      cluster of `workers` workers. A small sweep with neither needs no cluster.
    - `dry_run` only prints the size of the sweep, and `quiet` hides its progress.
    - `preset` and the `options` are as for `solve`, and each option may be a list of values.

    Returns the folder, for `query` and `report`, as a Path or the text of an s3:// address. Raises
    InputError, a ValueError, for bad input, and RuntimeError if the cluster or disk fails.
    """
    sources = list(problem) if isinstance(problem, list | tuple) else [problem]
    named = [fspath(source) for source in sources if isinstance(source, str | PathLike)]
    objects = [source for source in sources if not isinstance(source, str | PathLike)]
    if not sources:
        raise InputError("no problem is named; pass a model, a file or a library name")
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
    files = [fspath(file) for file in _as_list("plugins", plugins or [])]
    load_plugins(files)
    chosen = start_source(fspath(starts))
    options, axes = split_axes(options)
    settings = Settings(
        problem=expand_problems(named) if named else [],
        method=expand_methods(
            syntax.names(method) if isinstance(method, str) else _as_list("method", method)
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
    with head_start(settings) if client is None and not dry_run else nullcontext():
        plan = make_plan(settings, [*settings.problem, *objects], table, scenarios)
        folder = as_location(settings.out or default_folder())
        if dry_run:
            print(resume.dry_run(plan, folder))
        else:
            execute(plan, folder, f"call sweep again with out={str(folder)!r}", client, quiet)
    return folder


def _as_list(key: str, given: Any) -> list[Any]:
    """Return one name or path, or several, as a list."""
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(name, str | PathLike) for name in names):
        raise InputTypeError(f"{key} must be a name or a list of names, not {given!r}")
    return names
