"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.methods.system import Scaling as Scaling
from solvers.methods.system import relative_weights as relative_weights
from solvers.methods.system import inverse as inverse
from solvers.methods.system import equilibrate as equilibrate
