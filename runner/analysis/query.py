"""TEMPORARY FORWARD."""
# ruff: noqa
from runner.analysis.database import query as query
