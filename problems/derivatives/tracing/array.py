"""TEMPORARY FORWARD."""
# ruff: noqa
from problems.evaluation.tracing.array import FUNCTIONS as FUNCTIONS
from problems.evaluation.tracing.array import Traced as Traced
from problems.evaluation.tracing.array import TracedArray as TracedArray
from problems.evaluation.tracing.array import wrap as wrap
from problems.evaluation.tracing.array import holds_traced as holds_traced
from problems.evaluation.tracing.array import nodes_of as numbers_of
from problems.evaluation.tracing.array import elementwise as elementwise
