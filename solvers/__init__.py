"""How problems are solved. docs/methods.md has the mathematics."""

from solvers.distinct.search import Solutions, find_all
from solvers.result import Result, Results
from solvers.solve import solve, solve_many
from solvers.walk import walk

__all__ = ["Result", "Results", "Solutions", "find_all", "solve", "solve_many", "walk"]
