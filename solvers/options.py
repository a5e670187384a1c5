"""The solver's settings. Each default is written here, and Hydra's schema is this class."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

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

    # The escapes' constants, which the paper leaves open.
    filled_r: float = 1.0
    filled_rho: float = 10.0
    theta: Any = None  # "exponential", "rational" or a function; None is the method's own
    filled_steps: int = 3
    filled_stride: float = 0.25  # the longest step, as a share of the distance from the trap
    wolfe_decrease: float = 1e-4
    wolfe_curvature: float = 0.4  # below 1/2, as conjugate gradients need
    pole_strength: float = 1.0
    tunneling_steps: int = 10  # few: the classical m Phi also falls towards infinity
    settling_steps: int = 30  # of plain Newton, which end an attempt
    near_radius: float = 1.0  # from the trap to the start of an attempt: near, middle, near, far
    middle_radius: float = 3.0
    far_radius: float = 10.0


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

_DEFAULTS = vars(Options())

_Rule = tuple[type, Callable[[Any], bool], str]
_POSITIVE: _Rule = (Real, lambda v: 0 < v < math.inf, "a positive number")
_FRACTION: _Rule = (Real, lambda v: 0 < v < 1, "between 0 and 1")
_COUNT: _Rule = (Integral, lambda v: 0 <= v < 2**31, "a whole number, 0 or more")
_STEPS: _Rule = (Integral, lambda v: 1 <= v < 2**31, "a whole number, 1 or more")
_HALF: _Rule = (Real, lambda v: 0 < v < 0.5, "between 0 and 0.5")
_FLAG: _Rule = (bool, lambda v: True, "true or false")


def _is_theta(theta: Any) -> bool:
    if not callable(theta):
        return isinstance(theta, str) and theta in ("exponential", "rational")
    try:
        first, *others = (float(theta(np.float64(t))) for t in (0, 0.01, 0.3, 1, 3))
    except (TypeError, ValueError, ArithmeticError):
        return False
    return math.isclose(first, 1) and all(0 < value <= 1 for value in others)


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
    "sigma": _HALF,
    "delta": (Real, lambda v: 0 < v < 2, "between 0 and 2"),
    "max_direction": _POSITIVE,
    "gamma": _FRACTION,
    **dict.fromkeys(["filled_r", "filled_rho", "filled_stride", "pole_strength"], _POSITIVE),
    **dict.fromkeys(["near_radius", "middle_radius", "far_radius"], _POSITIVE),
    **dict.fromkeys(["filled_steps", "tunneling_steps", "settling_steps"], _STEPS),
    "theta": (
        object,
        _is_theta,
        "exponential, rational, or a function with 0 < theta(t) <= theta(0) = 1",
    ),
    "wolfe_decrease": _HALF,
    "wolfe_curvature": _HALF,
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
_OPTIONAL = ("max_iterations", "time_limit", "theta")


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
    for name, value in changes.items():
        if name not in _DEFAULTS:
            raise InputTypeError(f"unknown solver option {name!r}; {meant(name)}")
        check(name, value)
    return Options(**PRESETS[preset] | changes)


def meant(name: str, prefix: str = "") -> str:
    """A hint. The paper's r is the end of an option's name."""
    ending = [known for known in _DEFAULTS if known.endswith(f"_{name}")]
    if ending:
        return "did you mean " + " or ".join(repr(prefix + known) for known in ending) + "?"
    return nearest(prefix + name, [prefix + known for known in _DEFAULTS])


def changed(options: Options) -> list[str]:
    """The names of those that differ from the nearest preset."""
    bases = (_DEFAULTS | preset for preset in PRESETS.values())
    return min(([k for k, v in vars(options).items() if v != base[k]] for base in bases), key=len)
