"""`equisweep calibrate MODEL --free NAME=GUESS... --target NAME=VALUE...`."""

from typing import Any

from runner.commands import inputs
from solvers.parametric.calibration import calibrate


def main(arguments: list[str]) -> int:
    about = "Find the parameters that meet some targets. Exits 1 if none are found."
    parser = inputs.parser_for("calibrate", about)
    parser.add_argument("keys", nargs="*", metavar="key=value", help="as for solve")
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "required": True}
    parser.add_argument("--free", **several, metavar="NAME=GUESS", help="parameters")
    parser.add_argument("--target", **several, metavar="NAME=VALUE", help="variables or outputs")
    parser.add_table_flags()
    flags = parser.parse_intermixed_args(arguments)
    (free, keys), (targets, more) = inputs.split(flags.free), inputs.split(flags.target)
    settings = inputs.settings_of(flags, [*flags.keys, *keys, *more])
    guesses, wanted = (
        inputs.numbers_by_name(free, "guess"),
        inputs.numbers_by_name(targets, "target"),
    )
    with inputs.blaming_the_model():
        family, params = inputs.model_of(flags, settings)
        fit = calibrate(family, guesses, wanted, params=params, **inputs.options_of(settings))
    rows = [[name, "parameter", fit.params[name], None] for name in guesses]
    rows += [[name, "target", value, target] for name, (target, value) in fit.reached.items()]
    lines = [f"{family.name}: {fit.message}", f"derivatives: {fit.derivatives}"]
    inputs.emit(flags, lines, ["name", "role", "value", "wanted"], rows)
    return 0 if fit.solved else 1
