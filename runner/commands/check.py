"""`equisweep check MODEL`: findings, with no solve."""

from runner.commands import inputs
from runner.output import printable
from solvers.checks.model import check, refusal


def main(arguments: list[str]) -> int:
    about = "Look for mistakes in a model. Exits 1 if it finds any but a start that is off."
    parser = inputs.parser_for("check", about)
    parser.add_argument("keys", nargs="*", metavar="key=value", help="params.NAME, or solver.tol")
    parser.add_argument("--calibrated", action="store_true", help="the start must be a solution")
    parser.add_argument("--full", action="store_true", help="list every name of each finding")
    flags = parser.parse_intermixed_args(arguments)
    settings = inputs.settings_of(flags, flags.keys)
    with inputs.blaming_the_model():
        try:
            family, params = inputs.model_of(flags, settings)
            findings = check(family, params=params, tol=settings.solver.tol)
        except ValueError as error:
            findings = [refusal(error)]
    for finding in findings:
        print(printable(f"{finding.kind}: {finding}"))
        for name in finding.names if flags.full else ():
            print(f"    {printable(name)}")
    if not (faults := [f for f in findings if flags.calibrated or f.kind != "off_at_start"]):
        print(
            "Nothing else; that matters only in a calibrated model." if findings else "No findings."
        )
    return 1 if faults else 0
