"""`equisweep solve MODEL`: one solve in this process, with the answer by name."""

import sys
from argparse import Namespace
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from problems.arrays import Array
from problems.errors import InputError
from problems.parametric import scenarios
from problems.problem import Problem
from runner import output
from runner.commands import inputs
from runner.commands.flags import Parser, table_file
from runner.config import syntax
from runner.config.settings import (
    MAX_STARTS,
    Settings,
    expand_methods,
    load_plugins,
)
from runner.config.syntax import pairs
from runner.output import printable
from runner.starts import sequences as starts
from solvers import Result, find_all, solve
from solvers.core.ledger import Iterate

HEADER = ["name", "lower", "level", "upper", "F", "bound"]


def _parser() -> Parser:
    about = "Solve a model once. Exits 0 if solved, 1 if not, and 2 for bad input."
    parser = inputs.parser_for("solve", about)
    parser.add_argument("keys", nargs="*", metavar="key=value", help="as for a sweep")
    parser.add_argument("--start", type=int, metavar="N", help="solve from start N (default 1)")
    parser.add_argument("--all", action="store_true", help="list every distinct solution found")
    parser.add_argument("--max-runs", type=int, metavar="N", help="the budget of --all")
    parser.add_argument("--log", action="store_true", help="show each iteration")
    parser.add_table_flags()
    parser.add_argument("--history", type=table_file, metavar="FILE", help="write every iterate")
    parser.add_argument("--replay", nargs=2, metavar=("DIR", "RUN_ID"), help="repeat a stored run")
    return parser


def main(arguments: list[str]) -> int:
    flags = _parser().parse_intermixed_args(arguments)
    if flags.max_runs is not None and not flags.all:
        raise InputError("--max-runs goes only with --all")
    if flags.all and (flags.history or flags.log):
        raise InputError("--log and --history follow a single run, so they do not go with --all")
    # With CSV or JSON, standard output holds the table alone.
    out, notes = sys.stdout, sys.stdout if flags.format == "table" else sys.stderr
    with redirect_stdout(notes):
        problem, settings, x0 = _inputs(flags)
        options = inputs.options_of(settings) | {"callback": _log if flags.log else None}
        with inputs.blaming_the_model():
            if flags.all:
                solved, header, rows = _all(problem, x0, options, flags.max_runs)
            else:
                solved, header, rows = _one(problem, x0, options, flags.history, flags.full)
    _emit(flags, header, rows, out)
    return 0 if solved else 1


def _inputs(flags: Namespace) -> tuple[Problem, Settings, Array | None]:
    given = pairs(flags.keys)
    if not flags.replay:
        settings = inputs.settings_of(flags, flags.keys)
        problem = _problem(flags, settings)
        return problem, settings, _starts(problem, settings, flags)
    load_plugins(syntax.names(given.pop("plugins", "")))
    if given or flags.all or flags.start or flags.config_dir or flags.config_name:
        raise InputError("--replay takes the start and every setting from the stored run")
    from runner.analysis import replay  # DuckDB is slow to import

    settings, x0, fingerprint, scenario = replay.stored_run(*flags.replay)
    expand_methods(settings.method)  # names plugins= if the run's method came from one
    problem = _problem(flags, settings, scenario)
    if not scenario:
        replay.warn_if_changed(problem, fingerprint)
    return problem, settings, x0


def _problem(
    flags: Namespace, settings: Settings, scenario: dict[str, Any] | None = None
) -> Problem:
    family, params = inputs.model_of(flags, settings)
    if scenario:
        family, table, _ = scenarios.chosen(family, [scenario], params)
        params |= table.row(0)
    return family.build(params)


def _starts(problem: Problem, settings: Settings, flags: Namespace) -> Array | None:
    """The one start to solve from; or for --all, the starts that the user chose, if any."""
    chosen, table = settings.starts, starts.table(settings.starts)
    listed = problem.starts if table is None else table.rows(problem.names)
    drawn = chosen.kind in ("random", "sobol")
    if flags.all and flags.start is None:
        if drawn:
            return starts.generate(chosen, problem, settings.seed, 0, starts.count(chosen, problem))
        return None if table is None else listed
    number, count = 1 if flags.start is None else flags.start, MAX_STARTS if drawn else len(listed)
    if not 1 <= number <= count:
        raise InputError(f"--start must be from 1 to {count}, not {number}")
    if drawn:
        return starts.generate(chosen, problem, settings.seed, number - 1, number)
    return listed[number - 1 : number]


Table = tuple[bool, list[str], list[list[Any]]]


def _one(
    problem: Problem,
    x0: Array | None,
    options: dict[str, Any],
    history: Path | None = None,
    full: bool = False,
) -> Table:
    result = solve(problem, x0, **options, history="full" if history else "none")
    if history:
        header = [*(result.history.dtype.names or ())[:-1], *problem.names]
        output.save(
            history, header, ([*row[:-1], *row[-1].tolist()] for row in result.history.tolist())
        )
    print(_status(result, options["method"]))
    if result.solved and (outputs := result.outputs.scalars()):
        print()
        output.write_short(["output", "value"], [*outputs.items()], sys.stdout, full)
    return result.solved, HEADER, _rows(problem, result.x, result.f)


def _status(result: Result, method: str) -> str:
    how = method + (f", rung {result.rung}" if result.rung else "")
    how += "" if result.kept_start else ", which abandoned the start"
    lines = [
        f"{result.problem.name}: {result.status}, residual {result.residual:.2g}, "
        f"{result.k_total} iterations ({how})",
        *([] if result.solved else [result.message]),
        f"derivatives: {result.derivatives}",
        *(f"note: {note}" for note in result.notes),
    ]
    return "\n".join(map(printable, lines))


def _all(problem: Problem, x0: Array | None, options: dict[str, Any], budget: int | None) -> Table:
    found = find_all(problem, x0, max_runs=budget, **options)
    if not len(found):
        print(f"no solution found in {found.runs} runs; from the first start:")
        return _one(problem, None if x0 is None else x0[:1], options)
    count = f"{len(found)} distinct solution" + "s" * (len(found) > 1)
    why = (
        "new ones dried up, though there may be others"
        if found.dried_up
        else "the budget ran out before new ones did, so raise --max-runs"
    )
    print(f"{printable(problem.name)}: solved, {count} in {found.runs} runs; {why}")
    rows = [
        [i + 1, int(found.count[i]), bool(found.isolated[i]), *row]
        for i in range(len(found))
        for row in _rows(problem, found.x[i], found.f[i])
    ]
    return True, ["solution", "runs", "isolated", *HEADER], rows


def _rows(problem: Problem, x: Array, f: Array) -> list[list[Any]]:
    lower, upper = problem.lower, problem.upper
    bound = np.select([lower == upper, x == lower, x == upper], ["fixed", "lower", "upper"], "")
    columns = [column.tolist() for column in (lower, x, upper, f, bound)]
    return [list(row) for row in zip(problem.names, *columns, strict=True)]


def _log(iterate: Iterate) -> None:
    if iterate.iteration == 0:
        print(f"{'iteration':>9}  {'phase':10} {'merit':>10} {'residual':>10} {'step':>9}")
    print(
        f"{iterate.iteration:9}  {iterate.phase:10} {iterate.merit:10.3e} "
        f"{iterate.residual:10.3e} {iterate.step:9.3g}"
    )


def _emit(flags: Namespace, header: list[str], rows: list[list[Any]], out: TextIO) -> None:
    if flags.output:
        output.save(flags.output, header, rows)
    if flags.format != "table":
        output.write(flags.format, header, rows, out)
        return
    parts: dict[tuple[Any, ...], list[list[Any]]] = {}
    for row in rows:
        parts.setdefault(tuple(row[: -len(HEADER)]), []).append(row[-len(HEADER) :])
    for about, part in parts.items():
        if about:
            kind = "" if about[2] else ", one point of a continuum"
            print(f"\nsolution {about[0]}, reached by {about[1]} runs{kind}", file=out)
        print(file=out)
        output.write_short(HEADER, part, out, flags.full)
