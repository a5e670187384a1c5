"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.methods.method import Method as Method
