"""The command line's sweep, from Python."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from os import PathLike, fspath
from pathlib import Path
from typing import Any, cast

from problems.errors import InputError, InputTypeError
from runner.config import compose as config
from runner.execution.execute import default_folder, execute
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
    seed: int = 0,
    history: str = "scalars",
    preset: str = "default",
    plugins: str | PathLike[str] | Sequence[str | PathLike[str]] = (),
    client: Any = None,
    workers: int | None = None,
    dry_run: bool = False,
    quiet: bool = False,
    **options: Any,
) -> Path:
    """Solve every problem from every start with every method, and return the results folder.

    `problem` is a Problem, a function of parameters that returns one, a library name or suite, a
    model file, or a list of these. `starts` is a number of random starts; "listed", "random" or
    "sobol", with `count` and `spread`; a file; or an array with a start per row. `params` maps each
    parameter to a value or a list. `client` is your own Dask Client, which stays open; without one,
    a local cluster of `workers` serves. Other keywords are solver options.

    Calling it again with the same `out` resumes or extends the sweep. Raises ValueError or
    TypeError for bad input, and RuntimeError if the cluster or the disk fails.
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
    choices = {"method": method, "starts": fspath(starts)} | ({"problem": named} if named else {})
    files = [plugins] if isinstance(plugins, str | PathLike) else plugins
    settings = config.composed(choices, {"plugins": list(map(fspath, files))})
    spread = settings.starts.spread if spread is None else spread
    settings = replace(
        settings,
        problem=settings.problem if named else [],
        starts=replace(settings.starts, count=count, spread=spread),
        solver=resolve(preset, options),
        cluster=replace(settings.cluster, workers=workers),
        params=dict(params or {}),
        seed=seed,
        history=history,
        out=None if out is None else fspath(out),
    )
    settings.check()
    plan = survey.plan(settings, [*settings.problem, *live], table)
    folder = Path(settings.out or default_folder()).expanduser()
    if dry_run:
        print(estimate.dry_run(plan, folder))
    else:
        execute(plan, folder, f"call sweep again with out={str(folder)!r}", client, quiet)
    return folder
