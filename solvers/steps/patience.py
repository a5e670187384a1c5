"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.methods.linesearch import Patience as Patience
