"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.methods.outside import Outside
