"""TEMPORARY FORWARD."""
# ruff: noqa
from problems.evaluation.audit import STEPS as STEPS
from problems.evaluation.audit import EVERY_COLUMN as EVERY_COLUMN
from problems.evaluation.audit import ROWS as ROWS
from problems.evaluation.audit import SLIGHT as SLIGHT
from problems.evaluation.audit import wrong_entry as wrong_entry
