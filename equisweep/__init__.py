"""equisweep solves mixed complementarity problems, and sweeps them over starts and parameters.

>>> import equisweep as eq
>>> problem = eq.Problem(lambda q: 2 * q - 10, x0=[1.0], lower=0)
>>> print(eq.solve(problem).x.round(3))
[5.]

Each of these names has its own help, as in `help(eq.solve)`:

    state a model              Problem, Block, Player, load
    solve it                   solve, solve_many, find_all, walk, Solver
    read the answer            Result, Results, Solutions
    look for mistakes          check, regrets, InputError
    vary its parameters        sensitivity, calibrate, follow
    store and study many runs  sweep, query, report
    add a method               method, variant

Each name is imported when it is first used, so that solving loads no library that only sweeps need.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import _equisweep_names

if TYPE_CHECKING:
    from problems import Block, InputError, Player, Problem, load
    from runner import __version__ as __version__
    from runner import query, report, sweep
    from solvers import (
        Result,
        Results,
        Solutions,
        Solver,
        calibrate,
        check,
        find_all,
        follow,
        method,
        regrets,
        sensitivity,
        solve,
        solve_many,
        variant,
        walk,
    )

__all__ = [
    "Block",
    "InputError",
    "Player",
    "Problem",
    "Result",
    "Results",
    "Solutions",
    "Solver",
    "calibrate",
    "check",
    "find_all",
    "follow",
    "load",
    "method",
    "query",
    "regrets",
    "report",
    "sensitivity",
    "solve",
    "solve_many",
    "sweep",
    "variant",
    "walk",
]

if not TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> Any:
        if name in __all__ or name == "__version__":
            for package in ("problems", "solvers", "runner"):
                _equisweep_names.check(package)
                if name in (module := import_module(package)).__all__ or package == "runner":
                    return globals().setdefault(name, getattr(module, name))
        raise AttributeError(f"module 'equisweep' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
