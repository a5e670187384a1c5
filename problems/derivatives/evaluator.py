"""TEMPORARY FORWARD."""
# ruff: noqa
from problems.evaluation.evaluator import Evaluator as Evaluator
from problems.evaluation.evaluator import evaluator as evaluator
from problems.evaluation.evaluator import differenced as differenced
