"""TEMPORARY FORWARD."""
# ruff: noqa
from problems.tracebacks import PACKAGES as PACKAGES
from problems.tracebacks import is_library as is_library
from problems.tracebacks import describe as describe
