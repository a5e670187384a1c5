"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.linalg.matrix import Dense as Dense
from solvers.linalg.matrix import solve1 as solve1
