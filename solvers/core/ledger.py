"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.ledger import Iterate as Iterate
from solvers.ledger import Ledger as Ledger
from solvers.ledger import Limits as Limits
