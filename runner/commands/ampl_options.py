"""Options as callers written for PATH give them, split as AMPL's solver library splits them."""

import os
import re
from dataclasses import fields
from pathlib import Path
from typing import Any

from problems.errors import InputError
from problems.files.decoding import read_text
from problems.validation import nearest
from solvers.options import Options

# PATH's names for our options. Of two limits on the iterations, the lower holds.
ALIASES = {"convergence_tolerance": "tol", "major_iteration_limit": "max_iterations"}
ALIASES |= {"options_file": "optfile"}
CUMULATIVE = "cumulative_iteration_limit"
KNOWN = ["method", "plugins", "preset", "seed", "output", "optfile", "wantsol", CUMULATIVE]
KNOWN += [*ALIASES, *(field.name for field in fields(Options))]
FLAGS = ["output", "wantsol", *(field.name for field in fields(Options) if field.type is bool)]
WORDS = {"yes": True, "true": True, "on": True, "no": False, "false": False, "off": False}

# A quote counts only at the start of a value, where doubling it stands for the quote itself.
_VALUE = re.compile(r"""\s*(?:"((?:[^"]|"")*)"?|'((?:[^']|'')*)'?|(\S*))""")
_KEYWORD = re.compile(r"[\s=]*([^\s=]+)(\s*=)?")
_UNQUOTED = re.compile(r"""([^\s=]+)=([^\s"'=][^=]*)""")  # as Pyomo passes a value with spaces


def read(arguments: list[str]) -> tuple[dict[str, Any], list[str]]:
    """The options, and warnings. Arguments win over the environment, and that over a file."""
    quoted = (
        '{}="{}"'.format(found[1], found[2].replace('"', '""'))
        if (found := _UNQUOTED.fullmatch(argument))
        else argument
        for argument in arguments
    )
    given = [*pairs(os.environ.get("equisweep_options", "")), *pairs(" ".join(quoted))]  # noqa: SIM112
    for name in [text for key, text in given if ALIASES.get(key, key) == "optfile" and text][-1:]:
        if not os.path.isfile(name):
            raise InputError(f"the options file {name!r} does not exist")
        given[:0] = pairs(re.sub(r"(?m)[*#].*|;", " ", read_text(Path(name))))
    options, warnings = dict[str, Any](), {}
    for key, text in given:
        if key not in KNOWN:
            hint = nearest(key, KNOWN)
            warnings[key] = f"the option {key} is ignored" + f"; {hint}" * hint.endswith("?")
        elif text is None and key not in FLAGS:
            raise InputError(f"the option {key} needs a value")
        else:
            options[ALIASES.get(key, key)] = text if key == "plugins" else _value(text or "yes")
    if (limit := options.pop(CUMULATIVE, None)) is not None:
        other = options.get("max_iterations")
        lower = isinstance(other, int) and isinstance(limit, int) and other < limit
        options["max_iterations"] = other if lower else limit
    return {k: v for k, v in options.items() if k not in ("optfile", "wantsol")}, [
        *warnings.values()
    ]


def pairs(text: str) -> list[tuple[str, str | None]]:
    """Each keyword with its value. With no equals sign, the next word may be a keyword instead."""
    found, at = list[tuple[str, str | None]](), 0
    while keyword := _KEYWORD.match(text, at):
        at, following = keyword.end(), _KEYWORD.match(text, keyword.end())
        alone = not following or (
            following[1][0] not in "\"'" and (following[2] or following[1].lower() in KNOWN)
        )
        if (alone and not keyword[2]) or not following:
            found.append((keyword[1].lower(), None))
            continue
        value: Any = _VALUE.match(text, at)
        quote, at = " \"' "[value.lastindex], value.end()
        found.append((keyword[1].lower(), value[value.lastindex].replace(2 * quote, quote)))
    return found


def _value(text: str) -> Any:
    try:
        number = float(re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", text))  # Fortran's 1d-8
    except ValueError:
        return WORDS.get(text.lower(), text)
    return int(number) if number.is_integer() else number
