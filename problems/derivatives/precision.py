"""TEMPORARY FORWARD."""
# ruff: noqa
from problems.evaluation.evaluator import DOUBLE as DOUBLE
from problems.evaluation.evaluator import SINGLE as SINGLE
from problems.evaluation.evaluator import ALONG as ALONG
from problems.evaluation.evaluator import LENGTH as LENGTH
from problems.evaluation.evaluator import Sample as Sample
from problems.evaluation.evaluator import sample as sample
