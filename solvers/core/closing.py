"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.running import add_outputs as add_outputs
from solvers.running import outputs_of as outputs_of
from solvers.running import without_search as without_search
from solvers.ledger import solved_message as solved_message
