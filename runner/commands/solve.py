"""`equisweep solve MODEL`: solve in this process, and print the answer by variable name.

With --all it searches for every solution, and with --replay it repeats a run of a sweep.
"""

import sys
from argparse import Namespace
from contextlib import redirect_stdout
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import InputError, printable
from problems.problem import Problem
from problems.scenarios import make_scenarios
from runner import output
from runner.commands.common import (
    Parser,
    blaming_the_model,
    export_table,
    model_parser,
    read_model,
    read_settings,
    solver_keywords,
    table_file,
)
from runner.config import syntax
from runner.config.settings import MAX_STARTS, Settings, expand_methods, load_plugins
from runner.starts import count_starts, generate_starts, start_table
from solvers import Result, find_all, solve
from solvers.ledger import Iterate

VARIABLE_COLUMNS = ["name", "lower", "level", "upper", "F", "bound"]
SOLUTION_COLUMNS = ["solution", "runs", "isolated"]  # with --all, these come first


@dataclass
class _AnswerTable:
    solved: bool
    header: list[str]
    rows: list[list[Any]]


def main(arguments: list[str]) -> int:
    flags = _parser().parse_intermixed_args(arguments)
    if flags.max_runs is not None and not flags.all:
        raise InputError("--max-runs goes only with --all, whose search it limits")
    if flags.all and (flags.history or flags.log):
        raise InputError("--log and --history follow a single run, so they do not go with --all")

    # With CSV or JSON, standard output gets the table alone, whatever the model prints.
    with redirect_stdout(sys.stdout if flags.format == "table" else sys.stderr):
        problem, settings, x0 = _set_up_replay(flags) if flags.replay else _set_up(flags)
        options = solver_keywords(settings) | {"callback": _log if flags.log else None}
        with blaming_the_model():
            if flags.all:
                answer = _solve_all(problem, x0, options, flags.max_runs)
            else:
                answer = _solve_once(problem, x0, options, flags.history, flags.full)
    if not export_table(flags, answer.header, answer.rows):
        _print_levels(answer, flags.full)
    return 0 if answer.solved else 1


def _parser() -> Parser:
    parser = model_parser(
        "solve",
        "Solve a model once. The command prints the status, the model's outputs, and each "
        "variable's bounds, level and F. It exits 0 if the model is solved, 1 if not, and 2 for "
        "bad input.",
        "market.py params.tax=0.5 --output answer.csv",
        "kojshin method=semismooth --log",
        "kojshin --all",
    )
    parser.add_argument(
        "keys",
        nargs="*",
        metavar="key=value",
        help="settings, such as params.tax=1, method=interior, solver.tol=1e-8 or starts=FILE; "
        "see equisweep --help",
    )
    parser.add_argument(
        "--start",
        type=int,
        metavar="N",
        help="solve from start N of the model's own, or of those that starts= selects (default: 1)",
    )
    parser.add_argument(
        "--all",
        action="store_true",
        help="search from many starts, and list every distinct solution found",
    )
    parser.add_argument("--max-runs", type=int, metavar="N", help="stop --all after N solves")
    parser.add_argument("--log", action="store_true", help="show each iteration")
    parser.add_table_flags()
    parser.add_argument(
        "--history", type=table_file, metavar="FILE", help="save every iterate as .csv or .json"
    )
    parser.add_argument(
        "--replay",
        nargs=2,
        metavar=("DIR", "RUN_ID"),
        help="repeat a run of the sweep in DIR, with its start and settings",
    )
    return parser


def _set_up(flags: Namespace) -> tuple[Problem, Settings, Array | None]:
    """Return the problem, the settings and the starts that the command line asks for."""
    settings = read_settings(flags, flags.keys)
    model, params = read_model(flags, settings)
    problem = model.build(params)
    return problem, settings, _choose_starts(problem, settings, flags)


def _set_up_replay(flags: Namespace) -> tuple[Problem, Settings, Array | None]:
    """Return the problem, the settings and the start of the stored run."""
    given = syntax.pairs(flags.keys)
    load_plugins(syntax.names(given.pop("plugins", "")))
    if given or flags.all or flags.start or flags.config_dir or flags.config_name:
        raise InputError(
            "--replay takes the start and every setting from the stored run; give no key but "
            "plugins, and leave out --start, --all and the config flags"
        )
    from runner.analysis import replay  # DuckDB is slow to import

    run = replay.stored_run(*flags.replay)
    expand_methods(run.settings.method)  # asks for plugins= if the method came from a plug-in
    model, params = read_model(flags, run.settings)
    if run.scenario:
        model, scenarios, _ = make_scenarios(model, [run.scenario], params)
        return model.build(params | scenarios.row(0)), run.settings, run.x0
    problem = model.build(params)
    replay.warn_if_changed(problem, run.fingerprint)
    return problem, run.settings, run.x0


def _choose_starts(problem: Problem, settings: Settings, flags: Namespace) -> Array | None:
    """Return the start, shape (1, n). For --all, return the user's starts, or None if none."""
    source = settings.starts
    table = start_table(source)
    listed = problem.starts if table is None else table.rows(problem.names)
    is_drawn = source.kind in ("random", "sobol")
    if flags.all and flags.start is None:
        if is_drawn:
            return generate_starts(source, problem, settings.seed, 0, count_starts(source, problem))
        return None if table is None else listed

    number = 1 if flags.start is None else flags.start
    count = MAX_STARTS if is_drawn else len(listed)
    if not 1 <= number <= count:
        advice = "" if is_drawn or number < 1 else "; for more starts, add starts=random"
        raise InputError(f"--start must be from 1 to {count}, not {number}{advice}")
    if is_drawn:
        return generate_starts(source, problem, settings.seed, number - 1, number)
    return listed[number - 1 : number]


def _solve_once(
    problem: Problem,
    x0: Array | None,
    options: dict[str, Any],
    history_file: Path | None = None,
    full: bool = False,
) -> _AnswerTable:
    """Solve, print the status and the outputs, and return the table of variables."""
    result = solve(problem, x0, **options, history="full" if history_file else "none")
    if history_file:
        # The last field of the history is x, which gets a column for each variable.
        header = [*(result.history.dtype.names or ())[:-1], *problem.names]
        iterates = ([*scalars, *x.tolist()] for *scalars, x in result.history.tolist())
        output.save(history_file, header, iterates)
    _print_status(result, options["method"])
    outputs = result.outputs.scalars() if result.solved else {}
    if outputs:
        print()
        output.write_short(["output", "value"], [*outputs.items()], sys.stdout, full)
    rows = _variable_rows(problem, result.x, result.f)
    return _AnswerTable(result.solved, VARIABLE_COLUMNS, rows)


def _print_status(result: Result, method: str) -> None:
    how = f"{method}, rung {result.rung}" if result.rung else method
    if not result.kept_start:
        how += ", which abandoned the start"
    lines = [
        f"{result.problem.name}: {result.status}, residual {result.residual:.2g}, "
        f"{result.k_total} iterations ({how})"
    ]
    if not result.solved:
        lines.append(result.message)
    lines.append(f"derivatives: {result.derivatives}")
    lines += [f"note: {note}" for note in result.notes]
    print(*map(printable, lines), sep="\n")


def _solve_all(
    problem: Problem, x0: Array | None, options: dict[str, Any], max_runs: int | None
) -> _AnswerTable:
    """Search for every solution, print how the search ended, and return their table."""
    found = find_all(problem, x0, max_runs=max_runs, **options)
    if not len(found):
        print(f"no solution found in {found.runs} runs; from the first start:")
        return _solve_once(problem, None if x0 is None else x0[:1], options)
    count = "1 distinct solution" if len(found) == 1 else f"{len(found)} distinct solutions"
    if found.dried_up:
        ending = "the last round of runs found no new one, though there may be others"
    else:
        ending = "the search was cut short while new ones were turning up, so raise --max-runs"
    print(f"{printable(problem.name)}: solved, {count} in {found.runs} runs; {ending}")
    rows = [
        [i + 1, int(found.count[i]), bool(found.isolated[i]), *row]
        for i in range(len(found))
        for row in _variable_rows(problem, found.x[i], found.f[i])
    ]
    return _AnswerTable(True, [*SOLUTION_COLUMNS, *VARIABLE_COLUMNS], rows)


def _variable_rows(problem: Problem, x: Array, f: Array) -> list[list[Any]]:
    """Return the `VARIABLE_COLUMNS` of each variable. The last says which bound it is on."""
    lower, upper = problem.lower, problem.upper
    bound = np.select([lower == upper, x == lower, x == upper], ["fixed", "lower", "upper"], "")
    columns = [column.tolist() for column in (lower, x, upper, f, bound)]
    return [list(row) for row in zip(problem.names, *columns, strict=True)]


def _print_levels(answer: _AnswerTable, full: bool) -> None:
    """Print a table of the variables for each solution."""
    first = len(answer.header) - len(VARIABLE_COLUMNS)
    for solution, rows in groupby(answer.rows, lambda row: row[:first]):
        if solution:
            number, runs, isolated = solution
            remark = "" if isolated else ", one point of a continuum"
            print(f"\nsolution {number}, reached by {runs} runs{remark}")
        print()
        output.write_short(VARIABLE_COLUMNS, [row[first:] for row in rows], sys.stdout, full)


def _log(iterate: Iterate) -> None:
    if iterate.iteration == 0:
        print(f"{'iteration':>9}  {'phase':10} {'merit':>10} {'residual':>10} {'step':>9}")
    print(
        f"{iterate.iteration:9}  {iterate.phase:10} {iterate.merit:10.3e} "
        f"{iterate.residual:10.3e} {iterate.step:9.3g}"
    )
