"""The starts of a sweep: listed, drawn, or read from a file."""
