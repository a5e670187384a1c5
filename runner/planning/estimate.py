"""TEMPORARY FORWARD."""

# ruff: noqa
from runner.planning.resume import dry_run as dry_run
