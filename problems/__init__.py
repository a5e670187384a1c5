"""What is solved: the `Problem` type, and `load` for the library and for model files."""

from problems.blocks import Block
from problems.loading import load
from problems.problem import Problem

__all__ = ["Block", "Problem", "load"]
