"""Every branch of solutions over a parameter's range, by continuation."""
