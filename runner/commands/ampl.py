"""`equisweep STUB -AMPL`: the solver protocol that Pyomo, AMPL and JuMP speak.

The caller writes the model to STUB.nl, runs us, and reads the answer from STUB.sol. Options come
as arguments, from the environment or from a file. We split them as AMPL's solver library does,
and accept PATH's names for them, so that scripts written for PATH keep working.
"""

import os
import re
import warnings
from dataclasses import fields
from pathlib import Path
from typing import Any

from problems.errors import InputError, nearest, printable
from problems.files.text import read_text
from problems.importers.nl import FOR_NAMES, NlModel, read
from runner import __version__
from runner.config import syntax
from runner.config.settings import load_plugins
from solvers import Result, solve
from solvers.options import Options

# AMPL's result code for each status. Only 0 to 199 pass for solved. On 500 and above Pyomo raises
# an exception, which would hide our message.
CODES = {"solved": 0, "stalled": 200, "diverged": 201, "domain_error": 202}
CODES |= {"method_error": 203, "model_error": 204, "infeasible": 205}
CODES |= {"iteration_limit": 473, "time_limit": 472, "stopped": 470}  # 40x claim feasibility

# PATH's names for our options. Of two limits on the iterations, the lower holds.
ALIASES = {"convergence_tolerance": "tol", "major_iteration_limit": "max_iterations"}
ALIASES |= {"options_file": "optfile"}
CUMULATIVE = "cumulative_iteration_limit"
KNOWN_OPTIONS = ["method", "plugins", "preset", "seed", "output", "optfile", "wantsol", CUMULATIVE]
KNOWN_OPTIONS += [*ALIASES, *(field.name for field in fields(Options))]
SWITCHES = ["output", "wantsol", *(field.name for field in fields(Options) if field.type is bool)]
TRUTH_WORDS = {"yes": True, "true": True, "on": True, "no": False, "false": False, "off": False}

# A quote counts only at the start of a value, where doubling it stands for the quote itself.
_VALUE = re.compile(r"""\s*(?:"((?:[^"]|"")*)"?|'((?:[^']|'')*)'?|(\S*))""")
_KEYWORD = re.compile(r"[\s=]*([^\s=]+)(\s*=)?")
_UNQUOTED = re.compile(r"""([^\s=]+)=([^\s"'=][^=]*)""")  # as Pyomo passes a value with spaces


def main(arguments: list[str]) -> int:
    """Solve, and write the .sol file. The exit code is 0 whenever one was written."""
    words = [word for word in arguments if word != "-AMPL"]
    if not words:
        raise InputError("usage: equisweep STUB -AMPL [option=value ...]")
    path = Path(words[0] if words[0].endswith(".nl") else words[0] + ".nl")
    if not path.is_file():
        raise InputError(f"the model file {str(path)!r} does not exist")
    answer = path.with_suffix(".sol")
    answer.unlink(missing_ok=True)  # a refusal must not leave an older answer standing

    options, ignored = read_options(words[1:])
    verbose = bool(options.pop("output", True))
    load_plugins(syntax.names(options.pop("plugins", "")))
    model = read(path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        result = solve(model.problem, history="none", **options)
    ignored += [str(warning.message) for warning in caught if warning.category is UserWarning]
    warned = [_without_colons(f"warning, {text}") for text in ignored]
    lines = [*map(_without_colons, _message_lines(model, result)), *warned]
    draft = answer.with_name(answer.name + ".part")
    text = "\n".join([*lines, "", *_solution_lines(model, result), ""])
    draft.write_text(text, errors="backslashreplace")  # in the locale's encoding, as Pyomo reads it
    draft.replace(answer)
    for line in lines if verbose else warned:
        print(line)
    return 0


def _without_colons(line: str) -> str:
    r"""Without colons, which Pyomo would print as \x3a."""
    return printable(line).replace(": ", ", ").replace(":", ".")


def _message_lines(model: NlModel, result: Result) -> list[str]:
    """Return the message at the top of the .sol file, which the caller shows to its user."""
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


def _solution_lines(model: NlModel, result: Result) -> list[str]:
    """Return the rest of a .sol file: the header's options again, no duals, and every variable."""
    file = model.file
    vbtol = [] if file.vbtol is None else [file.vbtol]
    options = ["Options", len(file.options) + 2 * len(vbtol), *file.options]
    # The file's auxiliary variables equal rows of F, which may be undefined where a run failed.
    values = [
        v if abs(v) < float("inf") else 0.0 for v in model.restore(result.x[None])[0].tolist()
    ]
    code = f"objno 0 {CODES[result.status]}"
    return list(map(str, [*options, file.m, 0, file.n, file.n, *vbtol, *values, code]))


def read_options(arguments: list[str]) -> tuple[dict[str, Any], list[str]]:
    """Return the options by our names, and a warning for each one that we do not know."""
    options: dict[str, Any] = {}
    ignored = {}
    for key, text in _written_options(arguments):
        if key not in KNOWN_OPTIONS:
            ignored[key] = f"the option {key} is ignored"
            hint = nearest(key, KNOWN_OPTIONS)
            if hint.endswith("?"):  # a guess, and not the list of all options
                ignored[key] += f"; {hint}"
        elif text is None and key not in SWITCHES:
            raise InputError(f"the option {key} needs a value; write {key}=VALUE")
        elif key == "plugins":
            options[key] = text
        else:
            options[ALIASES.get(key, key)] = _option_value(text or "yes")

    limit = options.pop(CUMULATIVE, None)
    if limit is not None:
        other = options.get("max_iterations")
        other_is_lower = isinstance(other, int) and isinstance(limit, int) and other < limit
        options["max_iterations"] = other if other_is_lower else limit
    options.pop("optfile", None)
    options.pop("wantsol", None)  # we always write the .sol file
    return options, list(ignored.values())


def _written_options(arguments: list[str]) -> list[tuple[str, str | None]]:
    """Return the options of the file, the environment and the arguments. Later ones win."""
    quoted = []
    for argument in arguments:
        found = _UNQUOTED.fullmatch(argument)
        quoted.append(
            '{}="{}"'.format(found[1], found[2].replace('"', '""')) if found else argument
        )
    given = split_options(os.environ.get("equisweep_options", ""))  # noqa: SIM112
    given += split_options(" ".join(quoted))
    files = [text for key, text in given if ALIASES.get(key, key) == "optfile" and text]
    if not files:
        return given
    if not os.path.isfile(files[-1]):
        raise InputError(f"the options file {files[-1]!r} does not exist")
    without_comments = re.sub(r"(?m)[*#].*|;", " ", read_text(Path(files[-1])))
    return split_options(without_comments) + given


def split_options(text: str) -> list[tuple[str, str | None]]:
    """Return each keyword with its value, or with None if it stands alone.

    The equals sign is optional. Without it, the next word is the value, unless it is a keyword.
    """
    found: list[tuple[str, str | None]] = []
    at = 0
    while keyword := _KEYWORD.match(text, at):
        name, has_equals = keyword[1].lower(), bool(keyword[2])
        at = keyword.end()
        following = _KEYWORD.match(text, at)
        if following is None or (not has_equals and _is_keyword(following)):
            found.append((name, None))
            continue
        value: Any = _VALUE.match(text, at)
        at = value.end()
        quote = {1: '"', 2: "'", 3: ""}[value.lastindex]
        found.append((name, value[value.lastindex].replace(2 * quote, quote)))
    return found


def _is_keyword(word: re.Match[str]) -> bool:
    """Whether a match of `_KEYWORD` is unquoted, and either known or followed by an equals sign."""
    return word[1][0] not in "\"'" and bool(word[2] or word[1].lower() in KNOWN_OPTIONS)


def _option_value(text: str) -> Any:
    try:
        number = float(re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", text))  # Fortran's 1d-8
    except ValueError:
        return TRUTH_WORDS.get(text.lower(), text)
    return int(number) if number.is_integer() else number
