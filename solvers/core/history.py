"""TEMPORARY FORWARD."""
# ruff: noqa
from solvers.results import History as History
from solvers.results import LABELLED as LABELLED
from solvers.results import Recorder as Recorder
