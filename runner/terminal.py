"""TEMPORARY FORWARD."""
# ruff: noqa
from runner.output import note as note
from runner.output import printable as printable
from runner.output import table as table
