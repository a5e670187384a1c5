"""How problems are solved. docs/methods.md has the mathematics."""

import _equisweep_names

_equisweep_names.check("problems")

from solvers.analysis.branches import follow
from solvers.analysis.calibration import calibrate
from solvers.analysis.find_all import Solutions, find_all
from solvers.analysis.regrets import regrets
from solvers.analysis.repeated import Solver
from solvers.analysis.sensitivity import sensitivity
from solvers.analysis.stepping import walk
from solvers.api import solve, solve_many
from solvers.checks.model import check
from solvers.methods.registry import method, variant
from solvers.results import Result, Results

__all__ = [
    "Result",
    "Results",
    "Solutions",
    "Solver",
    "calibrate",
    "check",
    "find_all",
    "follow",
    "method",
    "regrets",
    "sensitivity",
    "solve",
    "solve_many",
    "variant",
    "walk",
]
