"""The methods by name: the built-in ones, and those that `method` adds."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from problems.errors import InputError, InputTypeError
from problems.validation import nearest
from solvers.algorithms.interior import Interior
from solvers.algorithms.newton import Escape, Newton
from solvers.algorithms.outside import Outside
from solvers.algorithms.pivoting import Pivoting
from solvers.algorithms.presolved import presolved
from solvers.auto import Auto
from solvers.core.method import Method
from solvers.escapes import filled, proximal, tunneling

Function = TypeVar("Function", bound=Callable[..., Any])


def escaping(escape: Escape, about: str) -> Method:
    return Newton(escape=escape, about=f"Newton, escaping by {about}")


METHODS: dict[str, Method] = {
    "semismooth": Newton(about="semismooth Newton with no escape"),
    "tunneling_classical": escaping(
        partial(tunneling.tunnel, tunneling.CLASSICAL), "classical tunneling"
    ),
    "tunneling_exponential": escaping(
        partial(tunneling.tunnel, tunneling.EXPONENTIAL), "exponential tunneling"
    ),
    "filled_exponential": escaping(
        partial(filled.fill, filled.EXPONENTIAL), "the exponential filled function"
    ),
    "filled_rational": escaping(
        partial(filled.fill, filled.RATIONAL), "the rational filled function"
    ),
    "proximal": presolved(escaping(proximal.escape, "proximal-point regularisation")),
    "interior": presolved(Interior(about="a primal-dual interior-point method")),
    "pivoting": presolved(Pivoting(about="Lemke's method, and Newton's on linearised problems")),
    "auto": Auto(about="a ladder of strategies"),
}
BUILT_IN = tuple(METHODS)
DEFAULT = "auto"
GROUPS = ("all", "paper")  # names that stand for several methods in a sweep


def named(name: str) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise InputError(f"unknown method {name!r}; {nearest(str(name), METHODS)}")
    return METHODS[name]


def method(name: str) -> Callable[[Function], Function]:
    """Make `function(problem, x0)`, which returns a point, known as the method `name`.

    `problem` has `F`, `jacobian`, `lower` and `upper`. Its functions take one point, are counted,
    and obey the time limit. Our judge decides whether the point is solved, and an exception fails
    only that run. Using a name again replaces the earlier function.
    """
    if not isinstance(name, str):
        raise InputTypeError('a method needs a name, as in @eq.method("mine")')
    if not re.fullmatch(r"[A-Za-z][\w-]{0,63}", name, re.ASCII):
        raise InputError(
            f"a method's name is a letter and up to 63 more letters, digits, _ or -, not {name!r}"
        )
    if name in BUILT_IN or name in GROUPS:
        raise InputError(f"the name {name!r} belongs to a built-in method; choose another")

    def register(function: Function) -> Function:
        if not callable(function):
            raise InputTypeError(f"the method {name} must be a function of problem and x0")
        about = (function.__doc__ or "").strip().partition("\n")[0]
        METHODS[name] = Outside(name, function, about=about or "a method from outside")
        return function

    return register
