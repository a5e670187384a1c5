"""`equisweep rerun DIR out=NEW`: repeat a folder's runs, and compare."""

import shlex
from pathlib import Path

from problems.errors import InputError
from runner.analysis.agreement import compare
from runner.analysis.database import Database
from runner.commands.flags import Parser
from runner.config import syntax
from runner.config.compose import settings_from
from runner.config.syntax import pairs
from runner.execution.execute import default_folder, execute
from runner.output import table
from runner.places import absolute, inside, place
from runner.planning import repeat
from solvers.methods import METHODS

AGREEING = ("identical", "same outcome")


def main(arguments: list[str]) -> int:
    about = "Repeat every run of a folder in another. Exits 0 if they agree, and 1 if not."
    parser = Parser("equisweep rerun", description=about)
    parser.add_argument("folder", metavar="DIR", help="a results folder, or the parent of several")
    parser.add_argument(
        "keys", nargs="*", metavar="key=value", help="out, problem, plugins, cluster"
    )
    flags = parser.parse_args(arguments)
    given = pairs(flags.keys)
    for key in given:
        if key.partition(".")[0] not in ("out", "problem", "plugins", "cluster"):
            raise InputError(f"rerun takes {key} from the folder")
    files = syntax.names(given.pop("problem", ""))
    settings, source = settings_from(given), place(flags.folder)
    out = place(settings.out or default_folder())
    if absolute(out) == absolute(source):
        raise InputError("rerun needs another folder as out")
    command = ["equisweep", "rerun", *arguments]
    with Database(source) as database:
        if keys := repeat.lacking(database, files, list(METHODS)):
            raise InputError(f"name the files that it may run: {shlex.join([*command, *keys])}")
        plans = {
            path: repeat.plan(database, v, settings, files) for v, path in database.folders.items()
        }
    agree = True
    for path, plan in plans.items():
        target = out if path == source else inside(out, Path(path).name)
        execute(plan, target, shlex.join(command + [f"out={out}"] * (not settings.out)))
        found = compare(path, target)
        agree &= all(row["kind"] in AGREEING for row in found)
        rows = [[row["kind"], f"{row['runs']:,}", str(row["example"])] for row in found]
        print(f"{path} and {target}\n{table(['', 'runs', 'such as run_id'], rows)}\n")
    print("The rows agree." if agree else "The rows do not agree.")
    return 0 if agree else 1
