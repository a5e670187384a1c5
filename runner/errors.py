"""Failures that end a command with one line and no traceback. Bad input is a plain ValueError."""


class SweepError(RuntimeError):
    """The cluster or the disk failed. What had finished is saved."""
