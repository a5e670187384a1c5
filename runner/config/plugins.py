"""TEMPORARY FORWARD."""
# ruff: noqa
from runner.config.settings import load_plugins as load
