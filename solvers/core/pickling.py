"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.pickling import HoldsProblem as HoldsProblem
from solvers.pickling import _unpacked as _unpacked
from solvers.pickling import _left_behind as _left_behind
