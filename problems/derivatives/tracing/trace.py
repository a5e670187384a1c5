"""TEMPORARY FORWARD."""
# ruff: noqa
from problems.evaluation.tracing.trace import MANY as MANY
from problems.evaluation.tracing.trace import WIDE as WIDE
from problems.evaluation.tracing.trace import MOST_SCALARS as MOST_SCALARS
from problems.evaluation.tracing.trace import MOST_WORK as MOST_WORK
from problems.evaluation.tracing.trace import STEPS_PER_VARIABLE as STEPS_PER_VARIABLE
from problems.evaluation.tracing.trace import LEAST_STEPS as LEAST_STEPS
from problems.evaluation.tracing.trace import NUDGE as NUDGE
from problems.evaluation.tracing.trace import Trace as Trace
from problems.evaluation.tracing.trace import new_tape as new_tape
from problems.evaluation.tracing.trace import trace as trace
from problems.evaluation.tracing.trace import recording as recording
from problems.evaluation.tracing.trace import record as record
from problems.evaluation.tracing.trace import agrees as agrees
