"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.methods.escapes import Traps as Traps
from solvers.methods.escapes import retry as retry
from solvers.methods.escapes import jump as jump
from solvers.options import read_by
OPTIONS = read_by("attempts")  # TEMPORARY
