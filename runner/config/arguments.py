"""The key=value arguments of a command, before Hydra sees them."""

from collections.abc import Iterable

from problems.errors import InputError
from problems.validation import nearest


def pairs(arguments: list[str], commands: Iterable[str] = ()) -> dict[str, str]:
    """The arguments by key, where Hydra's + and ++ make no difference.

    A word with no "=" may be one of `commands`, misspelt.
    """
    found: dict[str, str] = {}
    for argument in arguments:
        key, equals, value = argument.lstrip("+").partition("=")
        if argument.startswith("-"):
            raise InputError(f"unknown flag {argument!r}; see equisweep --help")
        if not equals or not key:
            hint = f" nor a command; {nearest(argument, commands)}" if commands else ""
            raise InputError(f"{argument!r} is {'neither' if hint else 'not'} key=value{hint}")
        if key in found and found[key] != value:
            raise InputError(f"{key} is given twice; for several values write {key}=[a,b]")
        found[key] = value
    return found
