"""TEMPORARY FORWARD."""
# ruff: noqa
from runner.config.syntax import to_yaml as to_yaml
