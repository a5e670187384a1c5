"""TEMPORARY FORWARD."""
# ruff: noqa
from problems.matching import ROUNDS as ROUNDS
from problems.matching import CROWDED as CROWDED
from problems.matching import orientation as orientation
