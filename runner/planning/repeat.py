"""TEMPORARY FORWARD."""

# ruff: noqa
from runner.planning.rerun import missing_file_keys as lacking
from runner.planning.rerun import plan_rerun as plan
