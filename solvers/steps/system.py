"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.methods.system import System as System
from solvers.methods.system import Point as Point
# TEMPORARY: use Options and NewtonTypeMethod
from dataclasses import make_dataclass
from solvers.options import Options, read_by
NAMES = [n for n in read_by("newton", "attempts", "filled", "tunneling") if n != "give_up"]
NewtonOptions = make_dataclass("NewtonOptions", [(n, object, getattr(Options, n)) for n in NAMES], frozen=True, kw_only=True)
NewtonOptions.__module__ = __name__
