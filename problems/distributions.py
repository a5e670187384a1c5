"""The distribution from which a parameter is sampled: an interval, or any of SciPy's.

A point u of the unit interval becomes the value F^-1(u), where F is the cumulative distribution.
Text such as "lognorm(0.3)" is parsed, and never evaluated.
"""

import hashlib
import math
import re
import sys
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import InputError, nearest

_CALL = re.compile(r"\s*(\w+)\(([^()]*)\)\s*")
_EDGE = 2.0**-31  # half the spacing of Sobol points. At u = 0 a quantile may be infinite.
_PROBES = np.linspace(0.005, 0.995, 199)  # the quantiles by which distributions are told apart


@dataclass(frozen=True)
class Distribution:
    """`text` identifies it in a results folder, so it must not change for a given distribution."""

    text: str
    law: Any  # SciPy's object, or the two ends of an interval
    is_integer: bool = False

    def quantiles(self, unit: Array) -> list[Any]:
        if isinstance(self.law, tuple):
            low, high = self.law
            return list((low + unit * (high - low)).tolist())
        values = _inverse_cdf(self.law, np.clip(unit, _EDGE, 1 - _EDGE))
        if not np.isfinite(values).all():
            raise InputError(f"{self.text} has tails so heavy that a sampled value is not finite")
        return list(map(int if self.is_integer else float, values.tolist()))


def is_interval(value: Any) -> bool:
    return _called(value) == "interval"


def is_distribution(value: Any) -> bool:
    """Whether this is an interval, one of SciPy's distributions, or text that names one."""
    if name := _called(value):
        return name == "interval" or name in _families()
    return "scipy.stats" in sys.modules and (hasattr(value, "ppf") or hasattr(value, "icdf"))


def refuse_misspelt(name: str, value: Any) -> None:
    """Refuse text that is written like a distribution, and names none."""
    if _called(value) and not is_distribution(value):
        # The new style's names differ from the usual ones mostly in case, and take only keywords.
        hint = nearest(_called(value), ["interval", *filter(str.islower, _families())])
        raise InputError(f"{name} must be a number or a distribution, not {value!r}; {hint}")


def distribution(name: str, value: Any) -> Distribution:
    """Return the distribution of the parameter `name`, from what `is_distribution` accepts."""
    if is_interval(value):
        return _interval(name, value)
    try:
        return _from_text(value) if isinstance(value, str) else _from_object(value)
    except InputError as error:
        shown = value if isinstance(value, str) else "distribution"
        raise InputError(f"cannot sample the {shown} of {name}: {error}") from None


def _called(value: Any) -> str:
    """Return the name in text of the form "name(arguments)", or else an empty string."""
    found = _CALL.fullmatch(value) if isinstance(value, str) else None
    return found[1] if found else ""


def _arguments(text: str) -> list[str]:
    inside = text.strip()[:-1].partition("(")[2]
    return inside.split(",") if inside.strip() else []


def _families() -> dict[str, Any]:
    """Return SciPy's families of distributions in one variable, of both styles, by name."""
    from scipy import stats  # slow to import

    return {
        name: family
        for name, family in vars(stats).items()
        if isinstance(family, stats.rv_continuous | stats.rv_discrete)
        or (isinstance(family, type) and hasattr(family, "icdf"))
    }


def _interval(name: str, text: str) -> Distribution:
    try:
        low, high = map(float, _arguments(text))
    except ValueError:
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError(f"the {text} of {name} needs two finite numbers, the smaller first")
    return Distribution(f"interval({low!r},{high!r})", (low, high))


def _from_text(text: str) -> Distribution:
    name = _called(text)
    family = _families()[name]
    order: list[str] = []  # of the arguments. SciPy's new style takes only keywords.
    if not isinstance(family, type):
        order = (family.shapes or "").replace(",", " ").split()
        order += ["loc"] if hasattr(family, "pmf") else ["loc", "scale"]
    takes = f"{name} takes {', '.join(order) or 'only keywords'}"
    given: dict[str, float] = {}
    for place, argument in enumerate(_arguments(text)):
        keyword, _, number = (part.strip() for part in argument.rpartition("="))
        if not keyword and place >= len(order):
            raise InputError(f"it has too many arguments; {takes}")
        keyword = keyword or order[place]
        if keyword in given:
            raise InputError(f"{keyword} is given twice")
        if order and keyword not in order:
            raise InputError(f"{keyword!r} is no argument; {takes}")
        try:
            given[keyword] = float(number)
        except ValueError:
            raise InputError(f"{keyword} must be a number, not {number!r}") from None
    usual = {"loc": 0, "scale": 1}
    for keyword in order:
        if keyword not in given | usual:
            raise InputError(f"{keyword} is missing; {takes}")
    given = {key: given[key] for key in sorted(given) if given[key] != usual.get(key)}
    try:
        law = family(**given)
    except (TypeError, ValueError) as error:
        raise InputError(str(error)) from None
    written = ",".join(f"{key}={number!r}" for key, number in given.items())
    return Distribution(f"{name}({written})", law, _is_integer(law, _probed(law)))


def _from_object(law: Any) -> Distribution:
    """Name it by text that gives the same quantiles, if there is any, and else by their hash."""
    values = _probed(law)
    text = str(law)
    if hasattr(law, "dist"):  # a frozen one
        arguments = [*map(str, law.args), *(f"{key}={value}" for key, value in law.kwds.items())]
        text = f"{law.dist.name}({','.join(arguments)})"
    if _called(text) in _families():
        with suppress(InputError):
            named = _from_text(text)
            if np.array_equal(_probed(named.law), values):
                return named
    digest = hashlib.sha256(" ".join(f"{value:.10g}" for value in values).encode()).hexdigest()
    return Distribution(f"distribution #{digest[:16]}", law, _is_integer(law, values))


def _inverse_cdf(law: Any, unit: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(law.ppf(unit) if hasattr(law, "ppf") else law.icdf(unit), dtype=float)


def _probed(law: Any) -> Array:
    """Return the quantiles at `_PROBES`. SciPy answers bad arguments with NaN."""
    try:
        if _inverse_cdf(law, np.array(0.5)).ndim:
            raise ValueError("it has several variables; give each entry its own distribution")
        values = _inverse_cdf(law, _PROBES)
    except (TypeError, ValueError) as error:
        raise InputError(str(error)) from None
    if not np.isfinite(values).all():
        raise InputError("its arguments are outside the range that SciPy allows")
    return values


def _is_integer(law: Any, quantiles: Array) -> bool:
    """Whether the distribution is discrete, and all its values are whole numbers."""
    listed = getattr(getattr(law, "dist", law), "xk", ())  # of rv_discrete(values=...)
    if (quantiles % 1).any() or (np.diff(listed) % 1).any() or not hasattr(law, "pmf"):
        return False
    return hasattr(law, "ppf") or bool(law.pmf(quantiles[0]) > 0)
