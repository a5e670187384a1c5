"""The methods by name. A new escape is one module in `escapes` and one line here."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from problems.errors import InputError
from problems.validation import nearest
from solvers import auto
from solvers.batch import Point
from solvers.core.ledger import Runs
from solvers.core.start import begin
from solvers.equations.system import System
from solvers.escapes import filled, proximal, tunneling
from solvers.loop import Escape, semismooth, with_escape


@dataclass(frozen=True)
class Method:
    run: Callable[[Runs], None]
    about: str
    budget: int = 500  # iterations, unless the caller sets max_iterations


def _from_start(strategy: Callable[[System, Point], None]) -> Callable[[Runs], None]:
    return lambda runs: strategy(*begin(runs, runs.job.options))


def escaping(escape: Escape, about: str) -> Method:
    return Method(_from_start(partial(with_escape, escape)), f"Newton, escaping by {about}")


METHODS = {
    "semismooth": Method(_from_start(semismooth), "semismooth Newton with no escape"),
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
    "proximal": escaping(proximal.escape, "proximal-point regularisation"),
    "auto": Method(auto.climb, "a ladder of strategies", auto.BUDGET),
}
DEFAULT = "auto"


def named(name: str) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise InputError(f"unknown method {name!r}; {nearest(str(name), METHODS)}")
    return METHODS[name]
