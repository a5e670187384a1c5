"""The parser of every command's flags."""

from argparse import ArgumentParser, ArgumentTypeError
from pathlib import Path
from typing import NoReturn

from problems.errors import InputError
from runner import output


def new_file(name: str, endings: tuple[str, ...]) -> Path:
    if (path := Path(name)).suffix.lower() not in endings:
        raise ArgumentTypeError(f"{path.name!r} must end in {' or '.join(endings)}")
    if not path.parent.is_dir():
        raise ArgumentTypeError(f"the folder {path.parent} does not exist")
    return path


def table_file(name: str) -> Path:
    return new_file(name, (".csv", ".json"))


class Parser(ArgumentParser):
    """A mistake gets one line, as all bad input does."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")

    def add_table_flags(self) -> None:
        self.add_argument("--full", action="store_true", help="do not shorten the table")
        self.add_argument("--format", choices=output.FORMATS, default="table", help="of the table")
        self.add_argument("--output", type=table_file, metavar="FILE", help="as .csv or .json")

    def add_config_flags(self) -> None:
        self.add_argument(
            "--config-dir", "-cd", metavar="DIR", help="a folder of your configs and groups"
        )
        self.add_argument("--config-name", "-cn", metavar="NAME", help="read NAME.yaml from it")
