"""What is solved: the `Problem` type, and `load` for the library and for model files."""

from problems.blocks import Block
from problems.errors import InputError
from problems.problem import Problem
from problems.sources.loading import load

__all__ = ["Block", "InputError", "Problem", "load"]
