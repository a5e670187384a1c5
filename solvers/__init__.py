"""How problems are solved. docs/methods.md has the mathematics."""

import _equisweep_names

_equisweep_names.check("problems")

from solvers.analysis.find_all import Solutions, find_all
from solvers.api import solve, solve_many
from solvers.checks.model import check
from solvers.methods.registry import method, variant
from solvers.parametric.branches.follow import follow
from solvers.parametric.calibration import calibrate
from solvers.parametric.sensitivity import sensitivity
from solvers.parametric.solver import Solver
from solvers.parametric.walk import walk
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
    "sensitivity",
    "solve",
    "solve_many",
    "variant",
    "walk",
]
