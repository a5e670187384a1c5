"""The solver's options. Each is declared once: its default, its valid values, and who reads it.

Hydra's schema is the class `Options`, and docs/reference.md explains each field.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cache
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from problems.errors import InputError, InputTypeError, nearest


class _Rule(NamedTuple):
    """The valid values of an option."""

    kind: type
    holds: Callable[[Any], bool]
    wanted: str  # completes "the option must be ..."


def _one_of(*choices: str) -> _Rule:
    return _Rule(str, lambda v: v in choices, "one of " + ", ".join(choices))


def _between(low: float, high: float) -> _Rule:
    return _Rule(Real, lambda v: low < v < high, f"between {low} and {high}")


def _is_theta(theta: Any) -> bool:
    if not callable(theta):
        return isinstance(theta, str) and theta in ("exponential", "rational")
    try:
        first, *others = (float(theta(np.float64(t))) for t in (0, 0.01, 0.3, 1, 3))
    except (TypeError, ValueError, ArithmeticError):
        return False
    return math.isclose(first, 1) and all(0 < value <= 1 for value in others)


_POSITIVE = _Rule(Real, lambda v: 0 < v < math.inf, "a positive number")
_SECONDS = _Rule(Real, lambda v: v > 0, "a positive number of seconds")
_ABOVE_TWO = _Rule(Real, lambda v: 2 < v < math.inf, "above 2")
_WEIGHT = _Rule(Real, lambda v: 0 <= v < 1, "at least 0 and below 1")
_SMALL_SHARE = _Rule(Real, lambda v: 0 <= v <= 0.01, "from 0 to 0.01")
_COUNT = _Rule(Integral, lambda v: 0 <= v < 2**31, "a whole number, 0 or more")
_STEPS = _Rule(Integral, lambda v: 1 <= v < 2**31, "a whole number, 1 or more")
_MEMORY = _Rule(Integral, lambda v: 1 <= v <= 1000, "a whole number from 1 to 1000")
_FLAG = _Rule(bool, lambda v: True, "true or false")
_THETA = _Rule(
    object, _is_theta, "exponential, rational, or a function with 0 < theta(t) <= theta(0) = 1"
)


def _option(default: Any, rule: _Rule, reader: str) -> Any:
    return field(default=default, metadata={"rule": rule, "reader": reader})


@dataclass
class Options:
    """The defaults are the default preset."""

    tol: float = _option(1e-6, _POSITIVE, "all")  # on the natural residual
    max_iterations: int | None = _option(None, _COUNT, "all")  # None is the method's own budget
    time_limit: float | None = _option(None, _SECONDS, "all")  # on a run's share of its batch

    # The paper's constants.
    rho: float = _option(1e-10, _POSITIVE, "newton")
    p: float = _option(2.1, _ABOVE_TWO, "newton")
    beta: float = _option(0.5, _between(0, 1), "newton")
    sigma: float = _option(1e-4, _between(0, 0.5), "newton")
    delta: float = _option(1e-8, _between(0, 2), "newton")
    max_direction: float = _option(1e8, _POSITIVE, "newton")  # the paper's Delta, divided by n
    gamma: float = _option(0.9, _between(0, 1), "newton")

    # Additions to the paper. The preset `printed` turns each one off.
    penalty: float = _option(0.05, _WEIGHT, "newton")  # of the product term in Phi
    memory: int = _option(5, _MEMORY, "newton")  # merits that the line search compares with
    min_step: float = _option(1e-4, _between(0, 1), "newton")
    patience: int = _option(20, _COUNT, "newton")  # iterations without a 10% gain; 0 is no limit
    damped: bool = _option(True, _FLAG, "newton")  # fall back on least squares, not the gradient
    scaling: str = _option("rows", _one_of("none", "rows", "relative"), "newton")
    bounds: str = _option("clip", _one_of("ignore", "clip", "project"), "newton")
    give_up: bool = _option(True, _FLAG, "newton")  # `semismooth` stops where others would escape
    strict: bool = _option(True, _FLAG, "all")  # ask for a small backward error too

    rtol: float = _option(0.0, _SMALL_SHARE, "all")  # a row may be off by this share of its terms
    local: bool = _option(False, _FLAG, "auto")  # stay with the start, and give up quickly
    linear_solver: str = _option("auto", _one_of("auto", "direct", "iterative"), "all")

    # The escapes' constants, which the paper leaves open.
    filled_r: float = _option(1.0, _POSITIVE, "filled")
    filled_rho: float = _option(10.0, _POSITIVE, "filled")
    # None is the method's own theta.
    theta: Any = _option(None, _THETA, "filled")  # noqa: RUF009
    filled_steps: int = _option(3, _STEPS, "filled")
    # The longest step, as a share of the distance from the trap.
    filled_stride: float = _option(0.25, _POSITIVE, "filled")
    wolfe_decrease: float = _option(1e-4, _between(0, 0.5), "filled")
    wolfe_curvature: float = _option(0.4, _between(0, 0.5), "filled")
    pole_strength: float = _option(1.0, _POSITIVE, "tunneling")
    # Few steps, since the classical m Phi also falls towards infinity.
    tunneling_steps: int = _option(10, _STEPS, "tunneling")
    settling_steps: int = _option(30, _STEPS, "attempts")  # of plain Newton, to end an attempt
    # Attempts start at these distances from the trap, in the order near, middle, near, far.
    near_radius: float = _option(1.0, _POSITIVE, "attempts")
    middle_radius: float = _option(3.0, _POSITIVE, "attempts")
    far_radius: float = _option(10.0, _POSITIVE, "attempts")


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
_RULES = {option.name: option.metadata["rule"] for option in fields(Options)} | {
    # Keywords of a solve that are not options of a method.
    "seed": _Rule(Integral, lambda v: 0 <= v < 2**63, "a whole number, 0 or more"),
    "history": _one_of("none", "scalars", "full"),
}


@cache
def read_by(*readers: str) -> tuple[str, ...]:
    """Return the names of the options that are declared for these readers, such as "filled"."""
    return tuple(option.name for option in fields(Options) if option.metadata["reader"] in readers)


def check(name: str, value: Any, prefix: str = "") -> None:
    """Raise an input error unless `value` suits the option. `prefix` goes before its name."""
    if value is None and name in _DEFAULTS and _DEFAULTS[name] is None:
        return
    kind, holds, wanted = _RULES[name]
    if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool):
        raise InputTypeError(f"{prefix}{name} must be {wanted}, not {value!r}")
    if not holds(value):
        raise InputError(f"{prefix}{name} must be {wanted}, not {value!r}")


def resolve(preset: str, changes: dict[str, Any]) -> Options:
    """Return the options of a preset with the caller's changes, which are checked."""
    if preset not in PRESETS:
        raise InputError(f"unknown preset {preset!r}; {nearest(str(preset), PRESETS)}")
    for name, value in changes.items():
        if name not in _DEFAULTS:
            raise InputTypeError(f"unknown solver option {name!r}; {meant(name)}")
        check(name, value)
    return Options(**PRESETS[preset] | changes)


def meant(name: str, prefix: str = "") -> str:
    """Return a hint at the option that was meant. For the paper's r, that is `filled_r`."""
    ending = [known for known in _DEFAULTS if known.endswith(f"_{name}")]
    if ending:
        return "did you mean " + " or ".join(repr(prefix + known) for known in ending) + "?"
    return nearest(prefix + name, [prefix + known for known in _DEFAULTS])


def changed(options: Options) -> list[str]:
    """Return the names of the options that differ from the nearest preset."""
    differences = [
        [name for name, value in (_DEFAULTS | preset).items() if getattr(options, name) != value]
        for preset in PRESETS.values()
    ]
    return min(differences, key=len)
