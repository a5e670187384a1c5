"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.analysis.find_all import Solutions as Solutions
from solvers.analysis.find_all import find_all as find_all
