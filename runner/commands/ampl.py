"""`equisweep STUB -AMPL`: the solver protocol that Pyomo, AMPL and JuMP speak."""

import warnings
from pathlib import Path

from problems.errors import InputError
from problems.modelling.nl.model import Translation, read
from problems.modelling.nl.pairing import FOR_NAMES
from runner import __version__
from runner.commands import ampl_options
from runner.config import syntax
from runner.config.settings import load_plugins
from runner.output import printable
from solvers import Result, solve

# Only 0 to 199 pass for solved. Pyomo raises on 500 and up, and would hide our message.
CODES = {"solved": 0, "stalled": 200, "diverged": 201, "domain_error": 202}
CODES |= {"method_error": 203, "model_error": 204, "infeasible": 205}
CODES |= {"iteration_limit": 473, "time_limit": 472, "stopped": 470}  # 40x mean feasible


def main(arguments: list[str]) -> int:
    """Exits 0 whenever a .sol file was written, solved or not."""
    words = [word for word in arguments if word != "-AMPL"]
    if not words:
        raise InputError("usage: equisweep STUB -AMPL [option=value ...]")
    path = Path(words[0] if words[0].endswith(".nl") else words[0] + ".nl")
    if not path.is_file():
        raise InputError(f"the model file {str(path)!r} does not exist")
    answer = path.with_suffix(".sol")
    answer.unlink(missing_ok=True)  # a refusal must not leave an older answer standing

    options, ignored = ampl_options.read(words[1:])
    talk = bool(options.pop("output", True))
    load_plugins(syntax.names(options.pop("plugins", "")))
    model = read(path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        result = solve(model.problem, history="none", **options)
    ignored += [str(warning.message) for warning in caught if warning.category is UserWarning]
    warned = [_plain(f"warning, {text}") for text in ignored]
    lines = [*map(_plain, _message(model, result)), *warned]
    draft = answer.with_name(answer.name + ".part")
    text = "\n".join([*lines, "", *_numbers(model, result), ""])
    draft.write_text(text, errors="backslashreplace")  # in the locale's encoding, as Pyomo reads it
    draft.replace(answer)
    for line in lines if talk else warned:
        print(line)
    return 0


def _plain(line: str) -> str:
    r"""Without colons, which Pyomo would print as \x3a."""
    return printable(line).replace(": ", ", ").replace(":", ".")


def _message(model: Translation, result: Result) -> list[str]:
    figures = f"residual {result.residual:.2g} after {result.k_total} iterations"
    lines = [
        f"equisweep {__version__}: {result.status if result.solved else 'no solution found'}, "
        f"{figures}"
    ]
    if not result.solved:
        lines.append(f"{result.status}, {result.message}")
        if not model.file.row_names:
            lines.append(FOR_NAMES)
    if not result.kept_start:
        lines.append("the given start was abandoned")
    return [*lines, *model.notes, *(f"note, {note}" for note in result.notes)]


def _numbers(model: Translation, result: Result) -> list[str]:
    """The rest of a .sol file: the header's options again, no duals, and every variable."""
    file, vbtol = model.file, [] if model.file.vbtol is None else [model.file.vbtol]
    options = ["Options", len(file.options) + 2 * len(vbtol), *file.options]
    # A helper is F itself, which may be undefined where a run failed.
    values = [
        v if abs(v) < float("inf") else 0.0 for v in model.restore(result.x[None])[0].tolist()
    ]
    code = f"objno 0 {CODES[result.status]}"
    return list(map(str, [*options, file.m, 0, file.n, file.n, *vbtol, *values, code]))
