"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.methods.escapes import Pole as Pole
from solvers.methods.escapes import tunnel as tunnel
from solvers.methods.escapes import CLASSICAL_POLE as CLASSICAL
from solvers.methods.escapes import EXPONENTIAL_POLE as EXPONENTIAL
from solvers.options import read_by
OPTIONS = read_by("tunneling")  # TEMPORARY
