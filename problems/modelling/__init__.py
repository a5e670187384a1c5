"""Models written in other languages. Each builds a Problem, and maps the answer back."""

UNSCALED = "the suffix scaling_factor is not used; rows and variables are scaled by their own sizes"
