"""Complementary pivoting for linear problems, and Newton's method on linearisations for the rest."""

from solvers.algorithms.pivoting.josephy import Pivoting

__all__ = ["Pivoting"]
