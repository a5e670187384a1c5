"""`equisweep key=value ...`: run a sweep, or several with -m."""

from argparse import Namespace
from contextlib import ExitStack

from runner.commands import COMMANDS
from runner.commands.common import Parser
from runner.config.settings import Settings
from runner.config.syntax import pairs, to_yaml
from runner.locations import Location, as_location, inside
from runner.output import command_line, note, table
from runner.planning.inspection import make_plan
from runner.planning.plan import Plan
from runner.shipping.sandbox import INSPECTING, spare

MANY_CASES = 200  # beyond this, one batch of scenarios is worth suggesting


def main(arguments: list[str]) -> int:
    """Check and plan every sweep before running any, so that a mistake shows at once."""
    typed = [argument for argument in arguments if argument != "out=null"]
    flags, given = _parse(arguments)
    with ExitStack() as spares:
        # The sandboxes that we will probably need start up while the config is composed.
        if not flags.cfg and given.get("problem", "").endswith((".py", ".nl")):
            spares.enter_context(spare(INSPECTING))
        from runner.config import values
        from runner.config.compose import settings_from
        from runner.execution.pool import head_start

        sweeps = values.split_multirun(given) if flags.multirun else {"": given}
        settings = {
            name: settings_from(keys, flags.config_dir, flags.config_name)
            for name, keys in sweeps.items()
        }
        first = next(iter(settings.values()))
        if flags.cfg:
            print("---\n".join(map(to_yaml, settings.values())), end="")
            return 0
        if not (flags.dry_run or first.dry_run):
            spares.enter_context(head_start(first))
        _plan_and_run(settings, flags, given, typed)
    return 0


def _plan_and_run(
    settings: dict[str, Settings], flags: Namespace, given: dict[str, str], typed: list[str]
) -> None:
    """`settings` are by subfolder, `given` holds the keys, and `typed` is the whole command."""
    plans = {name: make_plan(one, one.problem) for name, one in settings.items()}
    outs = {one.out for one in settings.values()} - {None}
    # If each sweep has an `out` of its own, as with out=r${seed}, none needs a subfolder. One that
    # has a subfolder already resumes there.
    apart = len(outs) == len(plans) and (len(plans) > 1 or "${" in given.get("out", ""))

    from runner.execution import execute  # Arrow is slow to import
    from runner.planning.resume import dry_run
    from runner.storage.bucket import folder_at
    from runner.storage.columns import without_pandas

    default = execute.default_folder()
    for name, plan in plans.items():
        out = as_location(plan.settings.out or default)
        folder = out if apart and not folder_at(out).is_folder(name) else inside(out, name)
        _advise(plan)
        if flags.dry_run or plan.settings.dry_run:
            print(dry_run(plan, folder))
            continue
        to_resume = typed if plan.settings.out else [*typed, f"out={default}"]
        with without_pandas():
            execute.execute(plan, folder, command_line(["equisweep", *to_resume]))
            print(f"{_table_of_solved(plan, folder)}\n\nResults are in {folder}", flush=True)


def _parse(arguments: list[str]) -> tuple[Namespace, dict[str, str]]:
    """Return the flags, which `cli.HELP` describes, and the key=value arguments."""
    parser = Parser("equisweep", add_help=False, allow_abbrev=False)
    parser.add_argument("--multirun", "-m", action="store_true")
    parser.add_argument("--dry-run", action="store_true")
    parser.add_argument("--cfg", "-c", nargs="?", const="job", action="append", default=[])
    parser.add_argument("--resolve", action="store_true")  # what --cfg prints is always resolved
    parser.add_config_flags()
    flags, words = parser.parse_known_args(arguments)
    if flags.cfg:  # its word is optional, so it may have taken a key
        words = [word for word in [*words, *flags.cfg] if word not in ("job", "all")]
    return flags, pairs(words, COMMANDS)


def _advise(plan: Plan) -> None:
    """Point out settings that are valid, but probably not what the user wants."""
    starts = plan.settings.starts
    if starts.kind == "listed" and (starts.count or 0) > max(case.count for case in plan.cases):
        note("fewer starts are listed than starts.count; add starts=random to draw that many")
    if len(plan.cases) > MANY_CASES:
        note("add scenarios=grid to solve the values of params in one batch, which is far quicker")


def _table_of_solved(plan: Plan, folder: Location) -> str:
    """Count the solved runs by problem and method, those of earlier commands included."""
    from runner.storage.reader import solved_counts

    problems = list(dict.fromkeys(case.model.name for case in plan.cases))
    methods = plan.settings.method
    counts = solved_counts(folder, problems)
    lines = [*problems, None] if len(problems) > 1 else problems
    rows = [[p or "total", *("{}/{}".format(*counts[p, m]) for m in methods)] for p in lines]
    narrow = len(methods) > 3  # so that all the methods fit in a terminal
    return table(["runs solved", *(m.replace("_", "_\n") if narrow else m for m in methods)], rows)
