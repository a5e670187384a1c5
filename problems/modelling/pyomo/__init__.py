"""TEMPORARY FORWARD."""
# ruff: noqa
from problems.importers import is_pyomo as is_pyomo
from problems.importers import translate as translate
