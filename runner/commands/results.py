"""The commands that read results folders: `query`, `report` and `rerun`."""

import atexit
import gc
import re
import sys
from itertools import chain, islice
from pathlib import Path

from problems.errors import InputError
from runner import output
from runner.analysis.database import VIEWS, Database, answering
from runner.analysis.replay import AGREEING, compare
from runner.analysis.statistics import COSTS
from runner.commands.common import command_parser
from runner.config import syntax
from runner.locations import Location, absolute, as_location, inside
from runner.output import command_line
from runner.reporting.collector import rare_collections
from runner.storage.columns import without_pandas
from solvers.methods.registry import METHODS

MAX_TABLE_LINES = 1000  # of a query's answer on a terminal; CSV and JSON have no limit
_RERUN_KEYS = ("out", "problem", "plugins", "cluster")


def query(arguments: list[str]) -> int:
    """`equisweep query DIR... SQL`."""
    parser = command_parser(
        "query",
        f"Run DuckDB's SQL over the results of sweeps. The views are {', '.join(VIEWS)}. Of these, "
        "runs has each run, history each iterate, summary each method's share solved, levels each "
        "variable of each run, and solutions each distinct solution. DESCRIBE lists a view's "
        "columns, and docs/reference.md explains them.",
        'results/a "FROM summary"',
        'results/a "DESCRIBE runs"',
        'results/a "SELECT cause, count(*) FROM runs GROUP BY cause" --format csv',
    )
    parser.add_argument(
        "folders",
        nargs="+",
        metavar="DIR",
        help="results folders; the column variant tells them apart",
    )
    parser.add_argument("sql", metavar="SQL", help='in quotes, such as "FROM summary"')
    parser.add_argument(
        "--format",
        choices=output.FORMATS,
        default="table",
        help=f"a table shows up to {MAX_TABLE_LINES:,} lines, and csv and json give all",
    )
    flags = parser.parse_intermixed_args(arguments)
    with answering(flags.folders, flags.sql) as answer:
        rows = chain.from_iterable(
            zip(*(column.to_pylist() for column in batch.columns), strict=True)
            for batch in answer.to_arrow_reader(2048)
        )
        shown = islice(rows, MAX_TABLE_LINES) if flags.format == "table" else rows
        output.write(flags.format, answer.columns, shown, sys.stdout)
        if next(rows, None):
            print(f"only the first {MAX_TABLE_LINES:,} rows are shown; --format csv gives all")
    return 0


@rare_collections()
def report(arguments: list[str]) -> int:
    """`equisweep report DIR...`."""
    from runner.reporting import build  # Matplotlib is slow to import

    parser = command_parser(
        "report",
        "Write report.html in the first DIR, with its figures and tables in report-files beside "
        "it. The page opens offline. It shows the outputs of a study's scenarios, or how the "
        "methods compare, which solutions were found and why runs failed.",
        'results/tax --title "A tax" --outputs welfare --label "welfare=Total surplus"',
        "results/a --methods auto semismooth --cost f_evals",
    )
    parser.add_argument("folders", nargs="+", metavar="DIR", help="results folders, to compare")
    parser.add_list("--run", "RUN_ID", "plot the convergence of these runs too", type=int)
    parser.add_argument(
        "--variables",
        nargs="+",
        metavar="NAME",
        help="show these variables first; the first two are the axes of the maps of starts",
    )
    parser.add_list("--methods", "NAME", "show only these methods, or settings such as filled_r=1")
    parser.add_list("--problems", "NAME", "show only these problems")
    parser.add_list(
        "--cost", "COLUMN", f"what the performance profiles compare: {', '.join(COSTS)}"
    )
    parser.add_argument("--title", help="the heading of the page")
    parser.add_list(
        "--outputs", "NAME", "show only these outputs, blocks or entries, in this order"
    )
    parser.add_argument(
        "--label",
        "--labels",
        nargs="+",
        action="extend",
        dest="labels",
        metavar="NAME=TEXT",
        help="show an output, parameter, scenario, method, problem or folder under another name",
    )
    flags = parser.parse_args(arguments)
    with without_pandas():
        page = build.report(
            flags.folders,
            flags.run or [],
            flags.variables or [],
            methods=_split_at_commas(flags.methods),
            problems=_split_at_commas(flags.problems),
            cost=_split_at_commas(flags.cost),
            labels=_labels(flags.labels or []),
            title=flags.title,
            outputs=_split_at_commas(flags.outputs),
        )
    atexit.register(gc.freeze)  # spares the exit a last collection of all that was imported
    print(f"Wrote {page}, with its figures and tables in {build.FILES} beside it")
    return 0


def _split_at_commas(texts: list[str] | None) -> list[str]:
    """Split each text at its commas, except at those within brackets, as in flow[a,b]."""
    return [name for text in texts or [] for name in re.split(r",(?![^\[]*\])", text)]


def _labels(texts: list[str]) -> dict[str, str]:
    """Read NAME=TEXT. A name such as `filled_rational filled_r=1` has equals signs of its own."""
    labels = {}
    for text in texts:
        found = re.fullmatch(r"([^\s=]+(?: \w+=[^\s=]+)+|[^=]+)=(.+)", text, re.DOTALL)
        if not found:
            raise InputError(f"a label is written NAME=TEXT, not {text!r}")
        labels[found[1]] = found[2]
    return labels


def rerun(arguments: list[str]) -> int:
    """`equisweep rerun DIR out=NEW`."""
    from runner.config.compose import settings_from  # Hydra and Dask are slow to import
    from runner.execution.execute import default_folder, execute
    from runner.planning.rerun import missing_file_keys, plan_rerun

    parser = command_parser(
        "rerun",
        "Repeat every run of a folder in a new one. Two runs agree if they have the same status "
        "and, if solved, the same point to 1e-4. The command exits 0 if all agree, and 1 if not.",
        "results/tax problem=market.py out=results/again",
    )
    parser.add_argument("folder", metavar="DIR", help="a results folder, or the parent of several")
    parser.add_argument(
        "keys",
        nargs="*",
        metavar="key=value",
        help="out, for the new folder; problem and plugins, for the model files and plug-ins that "
        "the sweep used; and any cluster keys",
    )
    flags = parser.parse_args(arguments)
    given = syntax.pairs(flags.keys)
    for key in given:
        if key.partition(".")[0] not in _RERUN_KEYS:
            allowed = ", ".join(_RERUN_KEYS)
            raise InputError(f"rerun takes {key} from the folder; you may set only {allowed}")
    files = syntax.names(given.pop("problem", ""))
    settings = settings_from(given)
    source = as_location(flags.folder)
    out = as_location(settings.out or default_folder())
    if absolute(out) == absolute(source):
        raise InputError("rerun needs another folder as out, since it compares the two")

    command = ["equisweep", "rerun", *arguments]
    with Database(source) as database:
        missing = missing_file_keys(database, files, list(METHODS))
        if missing:
            raise InputError(
                "rerun runs no code that only the folder names, so name the files that it may "
                f"run: {command_line([*command, *missing])}"
            )
        plans = {
            folder: plan_rerun(database, variant, settings, files)
            for variant, folder in database.folders.items()
        }
    resume_command = command_line(command if settings.out else [*command, f"out={out}"])
    agree = True
    for folder, plan in plans.items():
        target = out if folder == source else inside(out, Path(folder).name)
        execute(plan, target, resume_command)
        agree &= _print_comparison(folder, target)
    if agree:
        print("The rows agree: every run has the same outcome in both folders.")
    else:
        print("The rows do not agree. To see why, look up those run_ids with equisweep query.")
    return 0 if agree else 1


def _print_comparison(first: Location, second: Location) -> bool:
    """Print how the runs of two folders compare, and return whether all of them agree."""
    kinds = compare(first, second)
    rows = [[kind["kind"], f"{kind['runs']:,}", str(kind["example"])] for kind in kinds]
    print(f"{first} and {second}")
    print(output.table(["", "runs", "such as run_id"], rows), end="\n\n")
    return all(kind["kind"] in AGREEING for kind in kinds)
