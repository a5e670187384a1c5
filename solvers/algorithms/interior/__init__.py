"""A primal-dual predictor-corrector interior-point method."""

from solvers.algorithms.interior.method import Interior

__all__ = ["Interior"]
