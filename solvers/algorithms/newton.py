"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.methods.newton import Newton as Newton
from solvers.methods.newton import Escape as Escape
from solvers.methods.newton import newton as newton
