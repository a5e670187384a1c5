"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.display import table as table
from solvers.display import flattened as flattened
