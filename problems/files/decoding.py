"""TEMPORARY FORWARD."""

# ruff: noqa
from problems.files.text import read_text
