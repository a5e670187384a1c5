"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.methods.linesearch import armijo as armijo
