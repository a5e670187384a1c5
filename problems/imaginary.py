"""TEMPORARY FORWARD."""
# ruff: noqa
from problems.evaluation.calls import ROUNDING as ROUNDING
from problems.evaluation.calls import NUDGE as NUDGE
from problems.evaluation.calls import real_values as real_values
