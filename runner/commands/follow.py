"""`equisweep follow MODEL PARAMETER FROM TO`: the events as a table, and the diagram."""

from functools import partial
from pathlib import Path
from typing import Any

from problems.errors import InputError
from runner import output
from runner.commands import inputs
from runner.commands.flags import new_file, table_file
from solvers.parametric.branches.follow import follow


def main(arguments: list[str]) -> int:
    about = "Follow every branch of solutions over a parameter. Exits 1 if there is none."
    parser = inputs.parser_for("follow", about)
    parser.add_argument(
        "words", nargs="+", metavar="PARAMETER FROM TO", help="and keys, as for solve"
    )
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "NAME"}
    parser.add_argument("--dynamic", **several, help="what moves, for stability (all)")
    parser.add_argument("--variables", **several, help="what to show")
    parser.add_argument("--samples", type=int, metavar="N", help="values at which to search")
    picture = partial(new_file, endings=(".png", ".pdf", ".svg"))
    parser.add_argument("--plot", type=picture, metavar="FILE", help="MODEL-PARAMETER.png")
    parser.add_argument("--points", type=table_file, metavar="FILE", help="write every point")
    parser.add_table_flags()
    flags = parser.parse_intermixed_args(arguments)
    words, keys = inputs.split(flags.words)
    if len(words) != 3:
        raise InputError("name a parameter and its range, as in: equisweep follow MODEL tax 0 3")
    low, high = (inputs.number(word, "an end of the range") for word in words[1:])
    settings = inputs.settings_of(flags, keys)
    options = inputs.options_of(settings) | {"dynamic": flags.dynamic, "samples": flags.samples}
    with inputs.blaming_the_model():
        family, params = inputs.model_of(flags, settings)
        branches = follow(family, words[0], (low, high), params=params, **options)
    if not len(branches):
        return 1

    from runner.reporting import diagram  # Matplotlib is slow to import

    shown = diagram.variables(branches, flags.variables or [], flags.dynamic or [])
    stem = "".join(c if c.isalnum() or c in "_-" else "_" for c in f"{family.name}-{words[0]}")
    diagram.save(branches, shown, plot := flags.plot or Path(f"{stem}.png"))
    if flags.points:
        output.save(flags.points, *branches.rows())
    count = f"branches {len(branches)}, events {len(branches.events)}"
    lines = [
        f"{family.name}: {count}; the diagram is {plot}",
        f"derivatives: {branches.derivatives}",
    ]
    header = ["event", branches.parameter, *(branches.problem.names[i] for i in shown)]
    rows = [[e.kind, round(e.value, 10), *e.x[shown].round(10).tolist()] for e in branches.events]
    inputs.emit(flags, lines, header, rows)
    return 0
