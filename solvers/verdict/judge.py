"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.verdict.criterion import Verdict as Verdict
from solvers.verdict.criterion import judge as judge
