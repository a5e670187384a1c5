"""What the commands share: their flags, setting up one model, and printing a table of answers."""

import sys
import textwrap
import traceback
from argparse import ArgumentParser, ArgumentTypeError, Namespace, RawDescriptionHelpFormatter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

from problems.errors import InputError
from problems.loading import load_model
from problems.parametric_model import ParametricModel
from problems.tracebacks import describe, is_library
from runner import output
from runner.config import parameters
from runner.config.settings import Settings
from runner.config.syntax import pairs
from solvers.methods.registry import DEFAULT


class Parser(ArgumentParser):
    """A parser whose complaints are InputErrors, and so one line long like any other."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")

    def add_list(self, flag: str, metavar: str, help: str, **more: Any) -> None:
        """Add a flag that takes one or more values, and may be repeated."""
        self.add_argument(flag, nargs="+", action="extend", metavar=metavar, help=help, **more)

    def add_table_flags(self) -> None:
        self.add_argument("--full", action="store_true", help="do not shorten a long table")
        self.add_argument(
            "--format",
            choices=output.FORMATS,
            default="table",
            help="csv and json print the table alone, in that form",
        )
        self.add_argument(
            "--output", type=table_file, metavar="FILE", help="save the table as .csv or .json"
        )

    def add_config_flags(self) -> None:
        self.add_argument(
            "--config-dir", "-cd", metavar="DIR", help="a folder with your own YAML configs"
        )
        self.add_argument(
            "--config-name", "-cn", metavar="NAME", help="read the settings in NAME.yaml there"
        )


def command_parser(command: str, description: str, *examples: str) -> Parser:
    """Return the parser of a command. Each example is the arguments that follow the command."""
    lines = [f"  equisweep {command} {example}".rstrip() for example in examples]
    return Parser(
        f"equisweep {command}",
        description=textwrap.fill(description, 78, break_on_hyphens=False),
        epilog="\n".join(["examples:", *lines]),
        formatter_class=RawDescriptionHelpFormatter,
    )


def model_parser(command: str, description: str, *examples: str) -> Parser:
    """Return the parser of a command that works on one model."""
    parser = command_parser(command, description, *examples)
    parser.add_argument(
        "model",
        metavar="MODEL",
        help="a .py file that defines `problem`, an .nl file, or a problem from equisweep list",
    )
    parser.add_config_flags()
    return parser


def table_file(name: str) -> Path:
    return _file_to_write(name, (".csv", ".json"))


def picture_file(name: str) -> Path:
    return _file_to_write(name, (".png", ".pdf", ".svg"))


def _file_to_write(name: str, endings: tuple[str, ...]) -> Path:
    """Check the name now, so that a mistake does not show only after a long solve."""
    path = Path(name)
    if path.suffix.lower() not in endings:
        raise ArgumentTypeError(f"{path.name!r} must end in {' or '.join(endings)}")
    if not path.parent.is_dir():
        raise ArgumentTypeError(f"the folder {path.parent} does not exist, so create it first")
    return path


def read_settings(flags: Namespace, keys: list[str]) -> Settings:
    """Return the settings that the key=value arguments and the config flags select."""
    given = pairs(keys)
    if not (given or flags.config_dir or flags.config_name):
        return Settings(method=[DEFAULT])  # loading Hydra would double the time of a small solve
    from runner.config.compose import settings_from

    for key in given:
        if key in ("out", "problem") or key.startswith(("cluster", "scenarios")):
            raise InputError(
                f"{key} is a key of sweeps, and this command takes one MODEL; leave {key} out, "
                "or run a sweep: equisweep problem=MODEL ..."
            )
    return settings_from(given, flags.config_dir, flags.config_name)


def read_model(flags: Namespace, settings: Settings) -> tuple[ParametricModel, dict[str, Any]]:
    """Load the model, and return it with the values that the settings give its parameters."""
    advice = "for several, run a sweep: equisweep problem=MODEL ..."
    if len(settings.method) > 1 or any(len(values) > 1 for values in settings.axes.values()):
        raise InputError(f"this command takes one method and setting; {advice}")
    model = load_model(flags.model.removeprefix("problem=")).with_pyomo_params(settings.params)
    parameters.check_known(settings.params, [model])
    params, *more = parameters.grid(settings.params, model)
    if more:
        raise InputError(f"this command takes one value of each parameter; {advice}")
    return model, params


def solver_keywords(settings: Settings) -> dict[str, Any]:
    """Return the settings as keywords for `solve`, and for the functions that are built on it."""
    return vars(settings.solver) | {"method": settings.method[0], "seed": settings.seed}


@contextmanager
def blaming_the_model() -> Iterator[None]:
    """Report an exception that has passed through the user's code as bad input, not as our bug."""
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        ours = all(is_library(frame.filename) for frame in frames)
        if ours or isinstance(error, InputError | BrokenPipeError):
            raise
        raise InputError(f"the model raised {describe(error)}") from None


def export_table(flags: Namespace, header: list[str], rows: list[list[Any]]) -> bool:
    """Obey --output and --format. Returns whether the table has been printed, as CSV or JSON."""
    if flags.output:
        output.save(flags.output, header, rows)
    if flags.format != "table":
        output.write(flags.format, header, rows, sys.stdout)
    return bool(flags.format != "table")


def print_answer(
    flags: Namespace, lines: list[str], header: list[str], rows: list[list[Any]]
) -> None:
    """Print some lines and a table. With CSV or JSON, standard output gets the table alone."""
    stream = sys.stdout if flags.format == "table" else sys.stderr
    print(*map(output.printable, lines), "", sep="\n", file=stream)
    if not export_table(flags, header, rows) and rows:
        output.write_short(header, rows, sys.stdout, flags.full)
