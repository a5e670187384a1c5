"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.linalg.sparse import Bordered as Bordered
