"""What is solved: the `Problem` type, and `load` for the library and for model files."""

import _equisweep_moved  # noqa: F401
from problems.errors import InputError
from problems.labels.blocks import Block
from problems.loading import load
from problems.players.player import Player
from problems.problem import Problem

__all__ = ["Block", "InputError", "Player", "Problem", "load"]
