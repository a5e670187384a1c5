"""TEMPORARY FORWARD."""

# ruff: noqa
from runner.starts import StartTable, open_table as read
