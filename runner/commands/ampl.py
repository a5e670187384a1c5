"""`equisweep STUB -AMPL`: the solver protocol that Pyomo, AMPL and JuMP speak."""

import os
import re
import shlex
from dataclasses import fields
from pathlib import Path
from typing import Any

from problems.errors import InputError
from problems.modelling.nl.model import Translation, read
from problems.validation import nearest
from runner import __version__
from runner.config import plugins, syntax
from runner.terminal import printable
from solvers import Result, solve
from solvers.options import Options

# PATH's names for our options.
ALIASES = {"convergence_tolerance": "tol", "major_iteration_limit": "max_iterations"}
KNOWN = ["method", "plugins", "preset", "seed", "output", *ALIASES]
KNOWN += [field.name for field in fields(Options)]
WORDS = {"yes": True, "true": True, "on": True, "no": False, "false": False, "off": False}
# Only 0 to 199 pass for solved. Pyomo raises on 500 and up, and would hide our message.
CODES = {"solved": 0, "stalled": 200, "diverged": 201, "domain_error": 202}
CODES |= {"method_error": 203, "model_error": 204, "infeasible": 205}
CODES |= {"iteration_limit": 400, "time_limit": 401, "stopped": 402}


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

    options, warnings = _options(words[1:])
    talk = bool(options.pop("output", True))
    plugins.load(syntax.names(options.pop("plugins", "")))
    model = read(path)
    result = solve(model.problem, history="none", **options)
    lines = [printable(line) for line in [*_message(model, result), *warnings]]
    draft = answer.with_name(answer.name + ".part")
    draft.write_text("\n".join([*lines, "", *_numbers(model, result), ""]), encoding="utf-8")
    draft.replace(answer)
    for line in lines if talk else warnings:
        print(printable(line))
    return 0


def _options(words: list[str]) -> tuple[dict[str, Any], list[str]]:
    """From the environment, and then from the command line, which wins."""
    try:
        environment = shlex.split(re.sub(r"\s*=\s*", "=", os.environ.get("equisweep_options", "")))  # noqa: SIM112
    except ValueError as error:
        raise InputError(f"cannot read equisweep_options: {error}") from None
    options, warnings = {}, {}
    for source in (iter(environment), iter(words)):
        for word in source:
            key, equals, text = word.partition("=")
            key, text = key.lower(), text if equals else next(source, "")  # or "key value"
            if key in KNOWN:
                options[ALIASES.get(key, key)] = text if key == "plugins" else _value(text)
            elif key != "wantsol":
                hint = nearest(key, KNOWN)
                warnings[key] = (
                    f"warning: the option {key} is ignored" + f"; {hint}" * hint.endswith("?")
                )
    return options, list(warnings.values())


def _value(text: str) -> Any:
    try:
        number = float(text)
    except ValueError:
        return WORDS.get(text.lower(), text)
    return int(number) if number.is_integer() else number


def _message(model: Translation, result: Result) -> list[str]:
    figures = f"residual {result.residual:.2g} after {result.k_total} iterations"
    lines = [
        f"equisweep {__version__}: {result.status if result.solved else 'no solution found'}, "
        f"{figures}"
    ]
    if not result.solved:
        lines.append(f"{result.status}, {result.message}")
        if not model.file.row_names:
            lines.append(
                "for names, use symbolic_solver_labels=True in Pyomo or auxfiles rc in AMPL"
            )
    if not result.kept_start:
        lines.append("the given start was abandoned")
    return [*lines, *model.notes]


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
