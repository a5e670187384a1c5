"""TEMPORARY FORWARD."""

# ruff: noqa
from runner.starts import start_table as table, count_starts as count, generate_starts as generate
