"""`equisweep report DIR...`."""

import re
from typing import Any

from problems.errors import InputError
from runner.analysis.statistics import COSTS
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
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    parser.add_argument("--methods", **several, help="only these, or settings such as filled_r=1")
    parser.add_argument("--problems", **several, help="only these")
    parser.add_argument("--cost", **several, help=f"of the profiles: {', '.join(COSTS)}")
    parser.add_argument("--labels", **several, metavar="NAME=LABEL", help="other names")
    flags = parser.parse_args(arguments)
    chosen = {
        key: [name for text in getattr(flags, key) for name in text.split(",")]
        for key in ("methods", "problems", "cost")
    }
    page = report(flags.folders, flags.run, flags.variables, **chosen, labels=_labels(flags.labels))
    print(f"Wrote {page}, with its figures and tables in {FILES} beside it")
    return 0


def _labels(texts: list[str]) -> dict[str, str]:
    """A name may be a method with its setting, which has equals signs of its own."""
    labels = {}
    for text in texts:
        if not (found := re.fullmatch(r"([^\s=]+(?: \w+=[^\s=]+)+|[^=]+)=(.+)", text, re.S)):
            raise InputError(f"a label is written NAME=LABEL, not {text!r}")
        labels[found[1]] = found[2]
    return labels
