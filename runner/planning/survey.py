"""TEMPORARY FORWARD."""

# ruff: noqa
from runner.planning.inspection import make_plan as plan
