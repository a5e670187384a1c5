"""TEMPORARY FORWARD."""
# ruff: noqa
from problems.evaluation.tracing.program import ENTRIES as ENTRIES
from problems.evaluation.tracing.program import Made as Made
from problems.evaluation.tracing.program import Fetch as Fetch
from problems.evaluation.tracing.program import Program as Program
