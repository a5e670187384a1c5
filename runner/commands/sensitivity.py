"""`equisweep sensitivity MODEL PARAMETER...`."""

from runner.commands import inputs
from runner.config import syntax
from solvers.parametric.sensitivity import sensitivity


def main(arguments: list[str]) -> int:
    about = "Derivatives of the solution in parameters. Exits 1 if there are none."
    parser = inputs.parser_for("sensitivity", about)
    parser.add_argument("words", nargs="+", metavar="PARAMETER", help="and keys, as params.tax=1")
    parser.add_table_flags()
    flags = parser.parse_intermixed_args(arguments)
    words, keys = inputs.split(flags.words)
    names, settings = (
        [name for w in words for name in syntax.split(w)],
        inputs.settings_of(flags, keys),
    )
    with inputs.blaming_the_model():
        family, params = inputs.model_of(flags, settings)
        found = sensitivity(family, names, params=params, **inputs.options_of(settings))
    lines = [f"{family.name}: {found.message}", f"derivatives: {found.derivatives}"]
    header = ["name", "value", *(f"d/d {name}" for name in found.parameters)]
    inputs.emit(flags, lines, header, [[name, *row] for name, row in found.rows().items()])
    return 0 if found.differentiable else 1
