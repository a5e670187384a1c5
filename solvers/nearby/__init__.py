"""The neighbourhood of a solution."""
