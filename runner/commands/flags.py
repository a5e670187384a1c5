"""The parser of every command's flags."""

from argparse import ArgumentParser
from typing import NoReturn

from problems.errors import InputError


class Parser(ArgumentParser):
    """A mistake gets one line, as all bad input does."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")

    def add_config_flags(self) -> None:
        self.add_argument(
            "--config-dir", "-cd", metavar="DIR", help="a folder of your configs and groups"
        )
        self.add_argument("--config-name", "-cn", metavar="NAME", help="read NAME.yaml from it")
