"""Bad input has its own exceptions, so that a bug of ours is never reported as the user's."""

from collections.abc import Iterable
from difflib import get_close_matches
from itertools import islice

MAX_COMPARED = 10_000  # choices that a hint looks through, so that the error comes quickly
MAX_LISTED = 30


class InputError(ValueError):
    """An argument, a setting, a file or a model is at fault. The message names the cause.

    A run that finds no solution raises nothing: its result says so.

    >>> try:
    ...     eq.load("nahs")
    ... except eq.InputError as error:
    ...     print(error)
    unknown problem 'nahs'; did you mean 'nash'?
    """


class InputTypeError(InputError, TypeError):
    """Bad input for which Python's custom is a TypeError, such as an unknown keyword."""


class LabelError(InputError):
    """Labels are missing, unknown, repeated or ambiguous."""


class NotSquare(InputError):
    """The model's conditions and variables do not pair up. `names` are the likely culprits."""

    def __init__(self, message: str, names: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.names = names


def nearest(word: str, choices: Iterable[str]) -> str:
    """Return a hint to follow "unknown X": the closest of `choices`, or else a list of them."""
    by_lower = {choice.lower(): choice for choice in islice(choices, MAX_COMPARED)}
    close = get_close_matches(word.lower(), by_lower, n=1, cutoff=0.5)
    if not close and len(word) > 2:  # perhaps only the beginning of a long name was typed
        by_lower |= {choice[: len(word) + 1]: by_lower[choice] for choice in reversed(by_lower)}
        close = get_close_matches(word.lower(), by_lower, n=1, cutoff=0.7)
    if close:
        return f"did you mean {by_lower[close[0]]!r}?"
    listed = list(dict.fromkeys(by_lower.values()))
    if not listed:
        return "there are none"
    more = ", ..." if len(listed) > MAX_LISTED else ""
    return f"choose from {', '.join(listed[:MAX_LISTED])}{more}"


def printable(text: str) -> str:
    """Return text as one line with control characters spelt out, safe for any terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
