"""Stacks of dense and sparse matrices, and their factors, behind one small interface."""
