"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.methods.escapes import Theta as Theta
from solvers.methods.escapes import fill as fill
from solvers.methods.escapes import EXPONENTIAL_THETA as EXPONENTIAL
from solvers.methods.escapes import RATIONAL_THETA as RATIONAL
from solvers.options import read_by
OPTIONS = read_by("filled")  # TEMPORARY
