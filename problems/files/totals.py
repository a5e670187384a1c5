"""Recognising the row of totals that closes a table."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from problems.errors import InputError
from problems.files import numerals

# As spreadsheet programs and their users write it, in the languages of western Europe.
TOTAL = re.compile(
    r"(grand |sub)?(total(s|e|es|t)?|totaal|sum(s|a|e|me|ma)?|som(a|me|ma)?)"
    r"( général| general| geral)?:?|(ins)?gesamt(summe|ergebnis)?:?|ergebnis|eindtotaal",
    re.I,
)
ROUNDING = 0.01  # by which a total, as it is shown, may differ from the sum of its column


def row_of_totals(columns: list[Sequence[Any]], lines: Sequence[int]) -> int | None:
    """Return the place of the closing row of totals. Notes, such as a source, may follow it."""
    end = len(lines)
    while end and _is_note([column[end - 1] for column in columns]):
        end -= 1
    is_closed = _closes_with_totals([column[:end] for column in columns], lines[:end])
    return end - 1 if is_closed else None


def _is_note(row: list[Any]) -> bool:
    filled = [cell for cell in row if cell != ""]
    return len(filled) == 1 and _is_label(filled[0])


def _closes_with_totals(columns: list[Sequence[Any]], lines: Sequence[int]) -> bool:
    """Whether the last row is called a total, and its numbers are the sums of their columns.

    A row that only looks like one is refused: it has that name and some of the sums, or it has all
    the sums and is the only row without a name.
    """
    if len(lines) < 3:
        return False
    last = [column[-1] for column in columns]
    label = next((c for c in last if isinstance(c, str) and TOTAL.fullmatch(c)), None)
    lacks_name = any(
        column[-1] == "" and all(map(_is_label, column[:-1])) for column in columns[:2]
    )
    if not label and (not lacks_name or any(map(_is_label, last))):
        return False
    sums = _are_sums(columns, lines)
    if label and sums and all(sums):
        return True
    if any(sums) and (label or all(sums)):
        name = f"the row {label!r}" if label else "the row without a name"
        raise InputError(
            f"line {lines[-1]}: {name} seems to hold totals; delete it, or give it another name"
        )
    return False


def _is_label(cell: Any) -> bool:
    return isinstance(cell, str) and cell != "" and not numerals.is_number(cell)


def _are_sums(columns: list[Sequence[Any]], lines: Sequence[int]) -> list[bool]:
    """Return, for each column of numbers that ends in one, whether that is the sum of the rest."""
    sums = []
    for column in columns:
        with suppress(InputError):  # a column of text
            *above, last = numerals.numbers([column], lines, gaps=True)[0]
            total = sum(filter(None, above))
            if last is not None and (last or total):
                sums.append(math.isclose(last, total, rel_tol=ROUNDING))
    return sums
