"""The commands that examine one model: `check`, `sensitivity`, `calibrate` and `follow`.

Each reads its flags, calls the function of the same name in `solvers`, and prints the answer.
"""

import math
import re
from pathlib import Path

import solvers
from problems.errors import InputError, printable
from runner import output
from runner.commands.common import (
    blaming_the_model,
    model_parser,
    picture_file,
    print_answer,
    read_model,
    read_settings,
    solver_keywords,
    table_file,
)
from runner.config import syntax
from solvers.checks.model import refusal

# An argument that is a setting, as opposed to the name of a parameter or a NAME=NUMBER.
_SETTING = re.compile(r"\+*((params|solver)\.|(solver|method|plugins|seed|experiment)=)")
_SETTINGS_HELP = "settings, such as params.tax=1 or solver.tol=1e-8; see equisweep --help"


def check(arguments: list[str]) -> int:
    """`equisweep check MODEL`."""
    parser = model_parser(
        "check",
        "Look for mistakes in a model, without solving it: flipped signs, unused variables, "
        "undefined or missing rows, and odd scales. The command exits 1 if it finds any. A start "
        "that is not a solution counts as a mistake only with --calibrated.",
        "market.py params.tax=1",
    )
    parser.add_argument("keys", nargs="*", metavar="key=value", help=_SETTINGS_HELP)
    parser.add_argument("--calibrated", action="store_true", help="the start must be a solution")
    parser.add_argument("--full", action="store_true", help="list every name of each finding")
    flags = parser.parse_intermixed_args(arguments)
    settings = read_settings(flags, flags.keys)
    with blaming_the_model():
        try:
            model, params = read_model(flags, settings)
            findings = solvers.check(model, params=params, tol=settings.solver.tol)
        except ValueError as error:  # a model that cannot even be built is a finding too
            findings = [refusal(error)]

    for finding in findings:
        print(printable(f"{finding.kind}: {finding}"))
        for name in finding.names if flags.full else ():
            print(f"    {printable(name)}")
    if any(flags.calibrated or finding.kind != "off_at_start" for finding in findings):
        return 1
    if findings:
        print("Nothing else. The start needs to be a solution only in a calibrated model.")
    else:
        print("No findings.")
    return 0


def sensitivity(arguments: list[str]) -> int:
    """`equisweep sensitivity MODEL PARAMETER...`."""
    parser = model_parser(
        "sensitivity",
        "Solve the model, and print the derivative of each output and variable with respect to "
        "these parameters (comparative statics). The command exits 1 if a derivative does not "
        "exist, as at a kink.",
        "market.py tax elasticity params.tax=1",
    )
    parser.add_argument(
        "words",
        nargs="+",
        metavar="PARAMETER",
        help=f'parameters, or entries such as "cost[gas]"; then any {_SETTINGS_HELP}',
    )
    parser.add_table_flags()
    flags = parser.parse_intermixed_args(arguments)
    words, keys = _separate_settings(flags.words)
    names = [name for word in words for name in syntax.split(word)]
    settings = read_settings(flags, keys)
    with blaming_the_model():
        model, params = read_model(flags, settings)
        found = solvers.sensitivity(model, names, params=params, **solver_keywords(settings))

    lines = [f"{model.name}: {found.message}", f"derivatives: {found.derivatives}"]
    header = ["name", "value", *(f"d/d {name}" for name in found.parameters)]
    print_answer(flags, lines, header, [[name, *row] for name, row in found.rows().items()])
    return 0 if found.differentiable else 1


def calibrate(arguments: list[str]) -> int:
    """`equisweep calibrate MODEL --free NAME=GUESS... --target NAME=VALUE...`."""
    parser = model_parser(
        "calibrate",
        "Find values of parameters at which the solution meets targets, and print them. Give as "
        "many targets as free parameters. The command exits 1 if a target is missed.",
        "market.py --free tax=0.5 --target revenue=100",
        'market.py --free tax=0.5 --target "price[ash]=4"',
    )
    parser.add_argument("keys", nargs="*", metavar="key=value", help=_SETTINGS_HELP)
    parser.add_list(
        "--free", "NAME=GUESS", "the parameters to find, with first guesses", required=True
    )
    parser.add_list(
        "--target", "NAME=VALUE", "variables or outputs, with the values wanted", required=True
    )
    parser.add_table_flags()
    flags = parser.parse_intermixed_args(arguments)
    # A flag with several values also swallows any settings that follow it.
    free, keys_after_free = _separate_settings(flags.free)
    wanted, keys_after_target = _separate_settings(flags.target)
    settings = read_settings(flags, [*flags.keys, *keys_after_free, *keys_after_target])
    guesses = _numbers_by_name(free, "guess")
    targets = _numbers_by_name(wanted, "target")
    with blaming_the_model():
        model, params = read_model(flags, settings)
        fit = solvers.calibrate(model, guesses, targets, params=params, **solver_keywords(settings))

    rows = [[name, "parameter", fit.params[name], None] for name in guesses]
    rows += [[name, "target", value, target] for name, (target, value) in fit.reached.items()]
    lines = [f"{model.name}: {fit.message}", f"derivatives: {fit.derivatives}"]
    print_answer(flags, lines, ["name", "role", "value", "wanted"], rows)
    return 0 if fit.solved else 1


def follow(arguments: list[str]) -> int:
    """`equisweep follow MODEL PARAMETER FROM TO`."""
    parser = model_parser(
        "follow",
        "Follow every branch of solutions as a parameter changes, and draw a diagram. The table "
        "lists the events: where a branch turns back (fold), reaches or leaves a bound (bound), or "
        "meets another (crossing). The command exits 1 if no solution is found.",
        'market.py tax 0 3 --variables "price[ash]" --plot tax.png',
    )
    parser.usage = "%(prog)s MODEL PARAMETER FROM TO [key=value ...] [options]"
    parser.add_argument(
        "words",
        nargs="+",
        metavar="PARAMETER FROM TO",
        help=f"the parameter and the ends of its range; then any {_SETTINGS_HELP}",
    )
    parser.add_list(
        "--dynamic",
        "NAME",
        "to judge stability, only these variables or blocks move as x' = -F(x), and the others "
        "adjust at once (default: all move)",
    )
    parser.add_list("--variables", "NAME", "the variables or blocks to draw and list")
    parser.add_argument(
        "--samples",
        type=int,
        metavar="N",
        help="look for branches at N values of the parameter (default: 9, or 3 above 60 variables)",
    )
    parser.add_argument(
        "--plot",
        type=picture_file,
        metavar="FILE",
        help="save the diagram as .png, .pdf or .svg (default: MODEL-PARAMETER.png)",
    )
    parser.add_argument(
        "--points",
        type=table_file,
        metavar="FILE",
        help="save every point of every branch as .csv or .json",
    )
    parser.add_table_flags()
    flags = parser.parse_intermixed_args(arguments)
    words, keys = _separate_settings(flags.words)
    if len(words) != 3:
        raise InputError("name a parameter and its range, as in: equisweep follow MODEL tax 0 3")
    parameter = words[0]
    low, high = (_number(word, "an end of the range") for word in words[1:])
    settings = read_settings(flags, keys)
    options = solver_keywords(settings) | {"dynamic": flags.dynamic, "samples": flags.samples}
    with blaming_the_model():
        model, params = read_model(flags, settings)
        branches = solvers.follow(model, parameter, (low, high), params=params, **options)
    if not len(branches):
        return 1  # `solvers.follow` has warned of it

    from runner.reporting import diagram  # Matplotlib is slow to import

    shown = diagram.variables(branches, flags.variables or [], flags.dynamic or [])
    plot = flags.plot or Path(re.sub(r"[^\w-]", "_", f"{model.name}-{parameter}") + ".png")
    diagram.save(branches, shown, plot)
    if flags.points:
        output.save(flags.points, *branches.rows())
    counts = f"branches {len(branches)}, events {len(branches.events)}"
    lines = [
        f"{model.name}: {counts}; the diagram is {plot}",
        f"derivatives: {branches.derivatives}",
    ]
    header = ["event", branches.parameter, *(branches.problem.names[i] for i in shown)]
    rows = [
        [event.kind, round(event.value, 10), *event.x[shown].round(10).tolist()]
        for event in branches.events
    ]
    print_answer(flags, lines, header, rows)
    return 0


def _separate_settings(words: list[str]) -> tuple[list[str], list[str]]:
    """Return the command's own words, and those that are settings."""
    own = [word for word in words if not _SETTING.match(word)]
    return own, [word for word in words if _SETTING.match(word)]


def _number(text: str, what: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{what} must be a number, not {text!r}")
    return value


def _numbers_by_name(words: list[str], what: str) -> dict[str, float]:
    found = {}
    for word in words:
        name, equals, text = word.rpartition("=")
        if not equals or name in found:
            raise InputError(f"write each {what} once, as NAME=NUMBER, and not {word!r}")
        found[name] = _number(text, f"the {what} {name}")
    return found
