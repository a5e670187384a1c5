"""TEMPORARY FORWARD."""

# ruff: noqa
from problems.labels.blocks import Block, Layout
