"""`equisweep list`: the problems, suites and methods."""

from problems import load
from problems.errors import InputError
from problems.library import ENTRIES
from runner.commands.common import command_parser
from runner.config import syntax
from runner.config.settings import load_plugins
from runner.config.syntax import pairs
from runner.output import table
from solvers.methods.registry import DEFAULT, METHODS


def main(arguments: list[str]) -> int:
    parser = command_parser(
        "list",
        "Show the built-in problems, their suites, and the methods. These are the names that "
        "problem=, MODEL and method= take.",
        "",
        "plugins=scipy_method.py",
    )
    parser.add_argument(
        "keys", nargs="*", metavar="plugins=FILE", help="list the methods of this Python file too"
    )
    given = pairs(parser.parse_args(arguments).keys)
    if others := given.keys() - {"plugins"}:
        raise InputError(f"list takes no key but plugins, not {min(others)!r}")
    load_plugins(syntax.names(given.get("plugins", "")))
    _print_problems()
    _print_methods()
    return 0


def _print_problems() -> None:
    rows = []
    suites: dict[str, list[int]] = {}  # the number of starts of each problem in the suite
    for entry in ENTRIES.values():
        problem = load(entry.name)
        count = len(problem.starts)
        rows.append(
            [entry.name, str(problem.n), str(count), entry.suite, entry.fidelity, entry.about]
        )
        suites.setdefault(entry.suite, []).append(count)
    print(table(["problem", "n", "starts", "suite", "fidelity", "about"], rows, (0, 3, 4, 5)))
    print("\nA name that ends in _like is our stand-in for a model that is not public. Results on")
    print("it say nothing about the original.\n")
    suites["all"] = [count for counts in suites.values() for count in counts]
    rows = [[suite, str(len(counts)), str(sum(counts))] for suite, counts in suites.items()]
    print(table(["suite", "problems", "runs"], rows), end="\n\n")


def _print_methods() -> None:
    rows = [
        [name, f"{method.about} (the default)" if name == DEFAULT else method.about]
        for name, method in METHODS.items()
    ]
    rows += [["paper", "the first five, which are Kanzow's"], ["all", "every built-in method"]]
    print(table(["method", "about"], rows, (0, 1)))
