"""TEMPORARY FORWARD."""

# ruff: noqa
from problems.labels.variables import is_named
