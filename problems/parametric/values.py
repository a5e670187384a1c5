"""TEMPORARY FORWARD."""

# ruff: noqa
from problems.parameters import Parameters
from problems.parameters import (
    split_value as split,
    join_value as joined,
    split_parameters as split_all,
    join_parameters as joined_all,
)
