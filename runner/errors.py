"""Failures that are no fault of the input, yet end a command with one line and no traceback."""


class SweepError(RuntimeError):
    """The cluster or the disk failed. What had finished is saved."""
