"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.api import solve as solve
from solvers.api import solve_many as solve_many
from solvers.api import BASE as BASE
