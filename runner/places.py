"""TEMPORARY FORWARD."""
# ruff: noqa
from runner.locations import Location as Place
from runner.locations import absolute as absolute
from runner.locations import as_location as place
from runner.locations import inside as inside
from runner.locations import redacted as redacted
