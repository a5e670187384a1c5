"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.methods.method import Monitor as Report
from solvers.methods.method import Starts as Starts
