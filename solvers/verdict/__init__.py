"""Whether a point is a solution, and if it is not, why."""
