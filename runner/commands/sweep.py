"""`equisweep key=value ...`: run a sweep, or several with -m."""

import shlex
from argparse import Namespace

from runner.commands import COMMANDS
from runner.commands.flags import Parser
from runner.config import values
from runner.config.compose import settings_from
from runner.config.syntax import pairs, to_yaml
from runner.output import note, table
from runner.places import Place, inside, place
from runner.planning import survey
from runner.planning.plan import Plan

MANY_CASES = 200


def main(arguments: list[str]) -> int:
    typed = [argument for argument in arguments if argument != "out=null"]
    flags, given = _parse(arguments)
    sweeps = values.split_multirun(given) if flags.multirun else {"": given}
    settings = {
        name: settings_from(keys, flags.config_dir, flags.config_name)
        for name, keys in sweeps.items()
    }
    if flags.cfg:
        print("---\n".join(map(to_yaml, settings.values())), end="")
        return 0
    plans = {name: survey.plan(one, one.problem) for name, one in settings.items()}
    outs = {one.out for one in settings.values()} - {None}
    # As with out=r${seed}: then no sweep needs a subfolder, unless it has one already.
    apart = len(outs) == len(plans) and (len(plans) > 1 or "${" in given.get("out", ""))

    from runner.execution import execute  # Arrow is slow to import
    from runner.planning import estimate
    from runner.storage.bucket import folder_at

    default = execute.default_folder()
    for name, plan in plans.items():
        out = place(plan.settings.out or default)
        folder = out if apart and not folder_at(out).is_folder(name) else inside(out, name)
        chosen = plan.settings.starts
        if chosen.kind == "listed" and (chosen.count or 0) > max(case.count for case in plan.cases):
            note("fewer starts are listed than starts.count; add starts=random")
        if len(plan.cases) > MANY_CASES:
            note("scenarios=grid solves the values of params in one batch, which is far quicker")
        if flags.dry_run or plan.settings.dry_run:
            print(estimate.dry_run(plan, folder))
            continue
        again = typed if plan.settings.out else [*typed, f"out={default}"]
        execute.execute(plan, folder, shlex.join(["equisweep", *again]))
        print(f"{_solved(plan, folder)}\n\nResults are in {folder}", flush=True)
    return 0


def _parse(arguments: list[str]) -> tuple[Namespace, dict[str, str]]:
    """The flags, which runner.cli describes, and the keys."""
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


def _solved(plan: Plan, folder: Place) -> str:
    """Runs solved, by problem and method, of all that the folder holds for these."""
    from runner.storage.reader import solved_counts

    problems, methods = list(dict.fromkeys(c.model.name for c in plan.cases)), plan.settings.method
    counts = solved_counts(folder, problems)
    lines = [*problems, None] if len(problems) > 1 else problems
    rows = [[p or "total", *("{}/{}".format(*counts[p, m]) for m in methods)] for p in lines]
    narrow = len(methods) > 3  # so that all the methods fit in a terminal
    return table(["runs solved", *(m.replace("_", "_\n") if narrow else m for m in methods)], rows)
