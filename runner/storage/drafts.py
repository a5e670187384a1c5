"""TEMPORARY FORWARD."""

# ruff: noqa
from runner.storage.parts import Receipt as Receipt
