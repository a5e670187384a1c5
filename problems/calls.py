"""TEMPORARY FORWARD."""
# ruff: noqa
from problems.evaluation.calls import Errors as Errors
from problems.evaluation.calls import Values as Values
from problems.evaluation.calls import Jacobians as Jacobians
from problems.evaluation.calls import DOMAIN_ERRORS as DOMAIN_ERRORS
from problems.evaluation.calls import SPARSE_FROM as SPARSE_FROM
from problems.evaluation.calls import LowRank as LowRank
from problems.evaluation.calls import ShapeError as ShapeError
from problems.evaluation.calls import is_sparse as is_sparse
from problems.evaluation.calls import values_by_point as values_by_point
from problems.evaluation.calls import values_by_batch as values_by_batch
from problems.evaluation.calls import jacobians_by_point as jacobians_by_point
from problems.evaluation.calls import jacobians_by_batch as jacobians_by_batch
from problems.evaluation.calls import takes_batches as takes_batches
