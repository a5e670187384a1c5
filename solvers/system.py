"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.methods.system import System as System
