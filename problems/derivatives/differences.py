"""TEMPORARY FORWARD."""
# ruff: noqa
from problems.evaluation.differences import BLOCK as BLOCK
from problems.evaluation.differences import Steps as Steps
from problems.evaluation.differences import STEPS as STEPS
from problems.evaluation.differences import Differences as Differences
from problems.evaluation.differences import colouring as colouring
