"""TEMPORARY FORWARD."""

# ruff: noqa
from problems.errors import LabelError
from problems.labels.tables import is_frame, is_labelled, is_pandas
