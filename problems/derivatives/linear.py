"""TEMPORARY FORWARD."""
# ruff: noqa
from problems.evaluation.evaluator import linear_rows as linear_rows
