"""TEMPORARY FORWARD."""
# ruff: noqa
from problems.evaluation.tracing.jacobian import FULL as FULL
from problems.evaluation.tracing.jacobian import WORTH as WORTH
from problems.evaluation.tracing.jacobian import Jacobian as Jacobian
