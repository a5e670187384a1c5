"""TEMPORARY FORWARD."""
# ruff: noqa
from problems.evaluation.tracing.rebinding import rebound as rebound
