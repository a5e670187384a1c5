"""Models written in other languages. Each builds a Problem, and maps the answer back."""
