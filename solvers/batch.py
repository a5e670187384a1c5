"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.batch_problem import Batch as Batch
