"""TEMPORARY FORWARD."""

# ruff: noqa
from problems.scenarios import KINDS, Scenarios, interval
from problems.scenarios import make_scenarios as chosen, lists_values as several
from problems.sampling import sobol
