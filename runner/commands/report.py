"""`equisweep report DIR...`."""

from runner.commands.flags import Parser
from runner.reporting.build import FILES, report


def main(arguments: list[str]) -> int:
    parser = Parser("equisweep report", description="Write report.html in the first DIR.")
    parser.add_argument("folders", nargs="+", metavar="DIR", help="results folders, to compare")
    parser.add_argument(
        "--run",
        type=int,
        nargs="+",
        action="extend",
        default=[],
        metavar="RUN_ID",
        help="plot these runs too",
    )
    parser.add_argument(
        "--variables",
        nargs="+",
        default=[],
        metavar="NAME",
        help="show these first; two make the axes of the maps",
    )
    flags = parser.parse_args(arguments)
    page = report(flags.folders, flags.run, flags.variables)
    print(f"Wrote {page}, with its figures and tables in {FILES} beside it")
    return 0
