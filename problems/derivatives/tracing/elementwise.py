"""TEMPORARY FORWARD."""
# ruff: noqa
from problems.evaluation.tracing.elementwise import Slope as Slope
from problems.evaluation.tracing.elementwise import ALIASES as ALIASES
from problems.evaluation.tracing.elementwise import JUMPS as JUMPS
from problems.evaluation.tracing.elementwise import numeric as numeric
from problems.evaluation.tracing.elementwise import SLOPES as SLOPES
from problems.evaluation.tracing.elementwise import ELEMENTWISE as ELEMENTWISE
