"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.reformulation import Reformulation as Reformulation
from solvers.reformulation import fischer_burmeister as fischer_burmeister
