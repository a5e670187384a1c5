"""The methods by name: the built-in ones, and those that `method` and `variant` add."""

import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from problems.errors import InputError, InputTypeError, nearest
from solvers.methods import escapes, proximal
from solvers.methods.auto import Auto
from solvers.methods.interior import Interior
from solvers.methods.method import Method
from solvers.methods.newton import Escape, Newton
from solvers.methods.outside import Outside
from solvers.methods.pivoting import Pivoting
from solvers.methods.presolved import presolved
from solvers.options import PRESETS, read_by, resolve

Function = TypeVar("Function", bound=Callable[..., Any])

ESCAPES = read_by("attempts", "tunneling", "filled")  # the options that an escape may read


def escaping(escape: Escape, about: str, options: tuple[str, ...] = ESCAPES) -> Method:
    """Return Newton's method with this escape from its traps.

    `options` names those of ESCAPES that the escape reads. A user who sets another is warned.
    """
    return Newton(escape=escape, about=f"Newton, escaping by {about}", escape_options=options)


def _tunneling(pole: escapes.Pole, kind: str) -> Method:
    options = read_by("attempts", "tunneling")
    return escaping(partial(escapes.tunnel, pole), f"{kind} tunneling", options)


def _filled(theta: escapes.Theta, kind: str) -> Method:
    options = read_by("attempts", "filled")
    return escaping(partial(escapes.fill, theta), f"the {kind} filled function", options)


METHODS: dict[str, Method] = {
    "semismooth": Newton(about="semismooth Newton with no escape"),
    "tunneling_classical": _tunneling(escapes.CLASSICAL_POLE, "classical"),
    "tunneling_exponential": _tunneling(escapes.EXPONENTIAL_POLE, "exponential"),
    "filled_exponential": _filled(escapes.EXPONENTIAL_THETA, "exponential"),
    "filled_rational": _filled(escapes.RATIONAL_THETA, "rational"),
    "proximal": presolved(escaping(proximal.escape, "proximal-point regularisation", ())),
    "interior": presolved(Interior(about="a primal-dual interior-point method")),
    "pivoting": presolved(Pivoting(about="Lemke's method, and Newton's on linearised problems")),
    "restart": escaping(escapes.jump, "a random jump alone", read_by("attempts")),
    "auto": Auto(about="a ladder of strategies"),
}
BUILT_IN = tuple(METHODS)
DEFAULT = "auto"
GROUPS = ("all", "paper")  # names that stand for several methods in a sweep


def named(name: str) -> Method:
    """Return the method of this name, or raise an InputError that suggests the nearest."""
    if not isinstance(name, str) or name not in METHODS:
        raise InputError(f"unknown method {name!r}; {nearest(str(name), METHODS)}")
    return METHODS[name]


def method(name: str) -> Callable[[Function], Function]:
    """Make `function(problem, x0)`, which returns a point, known as the method `name`.

    >>> import scipy.optimize
    >>> @eq.method("hybr")
    ... def hybr(problem, x0):
    ...     return scipy.optimize.root(problem.F, x0, jac=problem.jacobian).x
    >>> eq.solve("nash", method="hybr").status
    'solved'

    `problem` has `F`, `jacobian`, `lower`, `upper` and `n`. Its functions take one point, are
    counted, and obey the time limit. The returned point is judged as those of the built-in methods
    are, and an exception fails only that run. Using a name again replaces the earlier function. The
    command line learns of the method through `plugins=FILE`.
    """
    _check_name(name)

    def register(function: Function) -> Function:
        if not callable(function):
            raise InputTypeError(f"the method {name} must be a function of problem and x0")
        about = (function.__doc__ or "").strip().partition("\n")[0]
        METHODS[name] = Outside(name, function, about=about or "a method from outside")
        return function

    return register


def variant(name: str, base: str, /, preset: str = "default", **options: Any) -> str:
    """Make the method `base`, with these `options` fixed, known as `name`, which is returned.

    >>> eq.variant("patient", "semismooth", patience=100)
    'patient'
    >>> eq.solve("nash", method="patient").status
    'solved'

    The options are the solver's, and `preset="printed"` fixes those of that `preset` too. They win
    over the options of a call or a sweep. `theta` may be a function of one number.
    """
    _check_name(name)
    method, checked = named(base), resolve(preset, options)
    for option in sorted(options.keys() - method.uses(checked)):
        warnings.warn(f"the option {option} has no effect on {base}", stacklevel=2)
    fixed = dict(method.fixed) | PRESETS[preset] | options
    shown = (f"{k}={'its own' if callable(v) else v}" for k, v in options.items())
    about = ", ".join([f"a variant of {base}", *shown])
    METHODS[name] = replace(method, fixed=tuple(fixed.items()), about=about)
    return name


def _check_name(name: str) -> None:
    if not isinstance(name, str):
        raise InputTypeError('a method needs a name, as in @eq.method("mine")')
    if not re.fullmatch(r"[A-Za-z][\w-]{0,63}", name, re.ASCII):
        raise InputError(
            f"a method's name is a letter and up to 63 more letters, digits, _ or -, not {name!r}"
        )
    if name in BUILT_IN or name in GROUPS:
        raise InputError(f"the name {name!r} belongs to a built-in method; choose another")
