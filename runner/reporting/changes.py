"""Writing an output's values for a reader, with their changes from the base case.

A change is in per cent of the base. That means nothing if the base is 0, and confuses if the output
is itself in per cent, so there it is a difference. A solver gives 0 only up to its tolerance, so a
base that is tiny, or tiny beside the other values, counts as 0.
"""

import math
import re
from dataclasses import dataclass

import numpy as np

from problems.arrays import Array
from runner.output import DASH

TINY = 1e-6  # the solver's usual tolerance
TINY_SHARE = 1e-4  # of the largest value
DIGITS = 4  # of the largest value, or more if the values differ only later
PER_CENT = re.compile(r"%|(?<![a-z])(pct|per[ _]?cent(age)?)(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    """The format of one output, with the same decimals for all its values."""

    base: float  # NaN if there is none
    rule: str  # "relative", "points", "zero" or "none"
    decimals: int | None  # None for scientific notation
    noise: float  # a value this small is shown as 0

    @staticmethod
    def of(values: Array, base: float, name: str) -> "Column":
        """`name` is the output's name and its label, which may say that it is in per cent."""
        finite = np.append(values, base)
        finite = finite[np.isfinite(finite)]
        largest = float(np.abs(finite).max(initial=0))
        in_per_cent = PER_CENT.search(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name))
        if not math.isfinite(base):
            rule = "none"
        elif abs(base) <= max(TINY, TINY_SHARE * largest):
            rule = "zero"
        else:
            rule = "points" if in_per_cent else "relative"
        if not 1e-3 <= largest < 1e12:
            return Column(base, rule, None, TINY * largest)
        decimals = DIGITS - 1 - math.floor(math.log10(largest))
        if (spread := float(np.ptp(finite))) > 10 * TINY * largest:
            decimals = max(decimals, 1 - math.floor(math.log10(spread)))
        noise = min(max(TINY, TINY * largest), 10.0**-decimals)
        return Column(base, rule, max(decimals, 0), min(noise, 10 * TINY))

    def value(self, value: float) -> str:
        if not math.isfinite(value):
            return DASH if math.isnan(value) else str(value)
        return self._number(value, "+" if self.base_is_shown_as_zero else "-")

    def change(self, value: float) -> str:
        """Return the change from the base; nothing where the value is that change itself."""
        if self.rule == "none" or self.base_is_shown_as_zero or not math.isfinite(value):
            return ""
        if self.rule != "relative":
            return self._number(value - self.base, "+") + " pp" * (self.rule == "points")
        share = 100 * (value - self.base) / abs(self.base)
        decimals = 2 if abs(share) < 1 else 1
        return f"{share:+,.{decimals}f}%" if round(share, decimals) else "0%"

    @property
    def base_is_shown_as_zero(self) -> bool:
        return self.rule == "zero" and abs(self.base) <= self.noise

    def _number(self, value: float, sign: str) -> str:
        if abs(value) <= self.noise:
            return "0"
        if self.decimals is None:
            return f"{value:{sign}.{DIGITS}g}"
        if not round(value, self.decimals):
            return f"{value:{sign}.1g}"
        return f"{value:{sign},.{self.decimals}f}"


def explanation(columns: list[Column]) -> str:
    """Say how to read the changes in a table of these columns."""
    rules = {column.rule for column in columns} - {"none"}
    if not rules:
        return ""
    sentences = ["In the base case, the parameters that the scenarios vary have their defaults."]
    if not all(column.base_is_shown_as_zero for column in columns):
        sentences.append("Small print gives the change from it.")
    if "points" in rules:
        sentences.append("That of a percentage is a difference, in percentage points (pp).")
    if "zero" in rules:
        sentences.append("Where the base is 0, or nearly so, a signed number is the difference.")
    return " ".join(sentences)
