"""Complementary pivoting for linear problems, and Newton's method on linearised ones."""

from solvers.algorithms.pivoting.josephy import Pivoting

__all__ = ["Pivoting"]
