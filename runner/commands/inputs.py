"""What the commands on one model share: the model, its parameters, and the solver's settings."""

import traceback
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from problems.errors import InputError
from problems.origins import describe, is_library
from problems.sources import loading
from problems.sources.loading import Family
from runner.commands.flags import Parser
from runner.config import parameters
from runner.config.arguments import pairs
from runner.config.settings import Settings
from solvers.methods import DEFAULT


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
