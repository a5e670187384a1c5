"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.verdict.diagnosis import describe_failure as render
from solvers.verdict.diagnosis import describe_undefined as undefined
from solvers.verdict.infeasibility import describe_conflict as infeasible
