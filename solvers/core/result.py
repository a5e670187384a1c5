"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.results import Result as Result
from solvers.results import Results as Results
from solvers.results import Status as Status
from solvers.results import STATUS_NAMES as STATUS_NAMES
