"""What the commands on one model share: the model, its settings, and a table of the answer."""

import math
import re
import sys
import traceback
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import compress
from typing import Any

from problems.errors import InputError
from problems.origins import describe, is_library
from problems.sources import loading
from problems.sources.loading import Family
from runner import output
from runner.commands.flags import Parser
from runner.config import parameters
from runner.config.settings import Settings
from runner.config.syntax import pairs
from runner.output import printable
from solvers.methods import DEFAULT

KEY = re.compile(r"\+*((params|solver)\.|(solver|method|plugins|seed|experiment)=)")


def parser_for(command: str, about: str) -> Parser:
    parser = Parser(f"equisweep {command}", description=about)
    parser.add_argument("model", help="a library problem, or a model file")
    parser.add_config_flags()
    return parser


def settings_of(flags: Namespace, keys: list[str]) -> Settings:
    given = pairs(keys)
    if not (given or flags.config_dir or flags.config_name):
        return Settings(method=[DEFAULT])  # Hydra would double the time of a small solve
    from runner.config.compose import settings_from

    for key in given:
        if key in ("out", "problem") or key.startswith(("cluster", "scenarios")):
            raise InputError(f"{key} is a key of sweeps; this command takes one MODEL")
    return settings_from(given, flags.config_dir, flags.config_name)


def model_of(flags: Namespace, settings: Settings) -> tuple[Family, dict[str, Any]]:
    """With the values of its parameters."""
    if len(settings.method) > 1 or any(len(values) > 1 for values in settings.axes.values()):
        raise InputError("this command takes one method and setting; for several, run a sweep")
    family = loading.family(flags.model.removeprefix("problem=")).knowing(settings.params)
    parameters.check_known(settings.params, [family])
    params, *more = parameters.grid(settings.params, family)
    if more:
        raise InputError("this command takes one value of each parameter; for several, run a sweep")
    return family, params


def options_of(settings: Settings) -> dict[str, Any]:
    return vars(settings.solver) | {"method": settings.method[0], "seed": settings.seed}


@contextmanager
def blaming_the_model() -> Iterator[None]:
    """An exception that has passed through the user's code is bad input."""
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        ours = all(is_library(frame.filename) for frame in frames)
        if ours or isinstance(error, InputError | BrokenPipeError):
            raise
        raise InputError(f"the model raised {describe(error)}") from None


def split(words: list[str]) -> tuple[list[str], list[str]]:
    """A command's own words, and the keys of the settings."""
    is_key = [bool(KEY.match(word)) for word in words]
    return [w for w, key in zip(words, is_key, strict=True) if not key], list(
        compress(words, is_key)
    )


def number(text: str, what: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise InputError(f"{what} must be a number, not {text!r}")


def numbers_by_name(words: list[str], what: str) -> dict[str, float]:
    found = {}
    for word in words:
        name, equals, text = word.rpartition("=")
        if not equals or name in found:
            raise InputError(f"write each {what} once, as NAME=NUMBER, and not {word!r}")
        found[name] = number(text, f"the {what} {name}")
    return found


def emit(flags: Namespace, lines: list[str], header: list[str], rows: list[list[Any]]) -> None:
    """With CSV or JSON, standard output holds the table alone."""
    plain = flags.format == "table"
    print(*map(printable, lines), "", sep="\n", file=sys.stdout if plain else sys.stderr)
    if flags.output:
        output.save(flags.output, header, rows)
    if not plain:
        output.write(flags.format, header, rows, sys.stdout)
    elif rows:
        output.write_short(header, rows, sys.stdout, flags.full)
