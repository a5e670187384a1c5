"""TEMPORARY FORWARD."""
# ruff: noqa
from problems.importers.nl import NlModel as Translation
from problems.importers.nl import read as read
