"""The solver's settings. Each default is written here, and Hydra's schema is this class."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

from problems.errors import InputError, InputTypeError
from problems.validation import nearest


@dataclass
class Options:
    """The defaults are the default preset. docs/methods.md explains each setting."""

    tol: float = 1e-6  # on the natural residual
    max_iterations: int | None = None  # on k_total; None is the method's own budget
    time_limit: float | None = None  # seconds, as the run's share of its batch

    # The paper's constants.
    rho: float = 1e-10
    p: float = 2.1
    beta: float = 0.5
    sigma: float = 1e-4
    delta: float = 1e-8
    max_direction: float = 1e8  # the paper's Delta, divided by n
    gamma: float = 0.9

    # Additions to the paper; `printed` turns each one off.
    penalty: float = 0.05  # weight of the product term in the Fischer-Burmeister function
    memory: int = 5  # merits that the line search compares with; 1 is monotone
    min_step: float = 1e-4
    patience: int = 20  # iterations without a 10% gain before switching; 0 is no limit
    damped: bool = True  # fall back on a damped least-squares step, not on the gradient
    scaling: str = "rows"
    bounds: str = "clip"
    give_up: bool = True  # `semismooth` stops where the other methods would escape
    strict: bool = True  # ask for a small backward error too, which no choice of units can fake

    rtol: float = 0.0  # a row may also be off by this share of the size of its terms
    local: bool = False  # stay with the start, and give up quickly
    linear_solver: str = "auto"  # for sparse problems


PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "printed": {
        "penalty": 0.0,
        "memory": 1,
        "min_step": 1e-12,
        "patience": 0,
        "damped": False,
        "scaling": "none",
        "bounds": "ignore",
        "give_up": False,
        "strict": False,
    },
}

_Rule = tuple[type, Callable[[Any], bool], str]
_POSITIVE: _Rule = (Real, lambda v: 0 < v < math.inf, "a positive number")
_FRACTION: _Rule = (Real, lambda v: 0 < v < 1, "between 0 and 1")
_COUNT: _Rule = (Integral, lambda v: 0 <= v < 2**31, "a whole number, 0 or more")
_FLAG: _Rule = (bool, lambda v: True, "true or false")


def _one_of(*choices: str) -> _Rule:
    return str, lambda v: v in choices, "one of " + ", ".join(choices)


_RULES: dict[str, _Rule] = {
    "tol": _POSITIVE,
    "rtol": (Real, lambda v: 0 <= v <= 0.01, "from 0 to 0.01"),
    "max_iterations": _COUNT,
    "time_limit": (Real, lambda v: v > 0, "a positive number of seconds"),
    "rho": _POSITIVE,
    "p": (Real, lambda v: 2 < v < math.inf, "above 2"),
    "beta": _FRACTION,
    "sigma": (Real, lambda v: 0 < v < 0.5, "between 0 and 0.5"),
    "delta": (Real, lambda v: 0 < v < 2, "between 0 and 2"),
    "max_direction": _POSITIVE,
    "gamma": _FRACTION,
    "penalty": (Real, lambda v: 0 <= v < 1, "at least 0 and below 1"),
    "memory": (Integral, lambda v: 1 <= v <= 1000, "a whole number from 1 to 1000"),
    "min_step": _FRACTION,
    "patience": _COUNT,
    "damped": _FLAG,
    "scaling": _one_of("none", "rows", "relative"),
    "bounds": _one_of("ignore", "clip", "project"),
    "give_up": _FLAG,
    "strict": _FLAG,
    "local": _FLAG,
    "linear_solver": _one_of("auto", "direct", "iterative"),
    "seed": (Integral, lambda v: 0 <= v < 2**63, "a whole number, 0 or more"),
    "history": _one_of("none", "scalars", "full"),
}
_OPTIONAL = ("max_iterations", "time_limit")


def check(name: str, value: Any, prefix: str = "") -> None:
    """Raise TypeError or ValueError unless `value` suits the setting `name`."""
    if value is None and name in _OPTIONAL:
        return
    kind, holds, wanted = _RULES[name]
    if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool):
        raise InputTypeError(f"{prefix}{name} must be {wanted}, not {value!r}")
    if not holds(value):
        raise InputError(f"{prefix}{name} must be {wanted}, not {value!r}")


def resolve(preset: str, changes: dict[str, Any]) -> Options:
    """The preset with the caller's changes, checked."""
    if preset not in PRESETS:
        raise InputError(f"unknown preset {preset!r}; {nearest(str(preset), PRESETS)}")
    known = [field.name for field in fields(Options)]
    for name, value in changes.items():
        if name not in known:
            raise InputTypeError(f"unknown solver option {name!r}; {nearest(name, known)}")
        check(name, value)
    return replace(Options(**PRESETS[preset]), **changes)
