"""Finding the distinct solutions of a problem."""
