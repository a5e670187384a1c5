"""`equisweep key=value ...`: run a sweep, or several with -m."""

import shlex
import sys
from pathlib import Path

from runner.config import arguments as parsing
from runner.config import compose as config
from runner.planning import survey
from runner.planning.plan import Plan
from runner.terminal import table


def main(arguments: list[str]) -> int:
    typed = [argument for argument in arguments if argument != "out=null"]
    arguments = [word for a in arguments for word in (a.split("=") if a[:6] == "--cfg=" else [a])]
    several = _take_flag(arguments, "-m", "--multirun")
    _take_flag(arguments, "--resolve")  # what --cfg prints is always resolved
    dry = _take_flag(arguments, "--dry-run")
    show = _take_flag(arguments, "--cfg", "-c")
    if show:
        _take_flag(arguments, "job", "all")
    given = parsing.pairs(arguments)
    jobs = parsing.multirun(given) if several else {"": given}
    settings = {name: config.settings_from(job) for name, job in jobs.items()}
    if show:
        print("---\n".join(map(config.to_yaml, settings.values())), end="")
        return 0
    plans = {name: survey.plan(job, job.problem) for name, job in settings.items()}

    from runner.execution import execute  # Arrow is slow to import
    from runner.planning import estimate

    default = execute.default_folder()
    for name, plan in plans.items():
        folder = Path(plan.settings.out or default).expanduser() / name
        chosen = plan.settings.starts
        if chosen.kind == "listed" and (chosen.count or 0) > max(case.count for case in plan.cases):
            print(
                "note: fewer starts are listed than starts.count; add starts=random",
                file=sys.stderr,
            )
        if dry or plan.settings.dry_run:
            print(estimate.dry_run(plan, folder))
            continue
        again = typed if plan.settings.out else [*typed, f"out={default}"]
        execute.execute(plan, folder, shlex.join(["equisweep", *again]))
        print(f"{_solved(plan, folder)}\n\nResults are in {folder}", flush=True)
    return 0


def _take_flag(arguments: list[str], *spellings: str) -> bool:
    count = len(arguments)
    arguments[:] = [argument for argument in arguments if argument not in spellings]
    return len(arguments) < count


def _solved(plan: Plan, folder: Path) -> str:
    """Runs solved, by problem and method, of all that the folder holds for these."""
    from runner.storage.reader import solved_counts

    problems, methods = list(dict.fromkeys(c.model.name for c in plan.cases)), plan.settings.method
    counts = solved_counts(folder, problems)
    lines = [*problems, None] if len(problems) > 1 else problems
    rows = [[p or "total", *("{}/{}".format(*counts[p, m]) for m in methods)] for p in lines]
    narrow = len(methods) > 3  # so that all the methods fit in a terminal
    return table(["runs solved", *(m.replace("_", "_\n") if narrow else m for m in methods)], rows)
