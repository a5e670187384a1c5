"""TEMPORARY FORWARD."""
# ruff: noqa
from problems.evaluation.tracing.compiled import TAIL as TAIL
from problems.evaluation.tracing.compiled import expressions as expressions
