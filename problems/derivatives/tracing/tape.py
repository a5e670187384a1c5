"""TEMPORARY FORWARD."""
# ruff: noqa
from problems.evaluation.tracing.tape import MOST_NUMBERS as MOST_NUMBERS
from problems.evaluation.tracing.tape import ZERO as ZERO
from problems.evaluation.tracing.tape import ONE as ONE
from problems.evaluation.tracing.tape import Untraceable as Untraceable
from problems.evaluation.tracing.tape import Step as Step
from problems.evaluation.tracing.tape import with_room as with_room
from problems.evaluation.tracing.tape import Tape as Tape
