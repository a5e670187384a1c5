"""TEMPORARY FORWARD."""
# ruff: noqa
from runner.output import FORMATS as FORMATS
from runner.output import save as save
from runner.output import shown as shown
from runner.output import write as write
from runner.output import write_short as write_short
