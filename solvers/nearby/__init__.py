"""TEMPORARY FORWARD."""
# ruff: noqa
