"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.verdict.criterion import Tolerances as Tolerances
