"""Bad input has its own exception, so that a bug of ours is never reported as the user's."""


class InputError(ValueError):
    """An argument, a setting, a file or a model is at fault. The message names the cause."""


class InputTypeError(InputError, TypeError):
    """Bad input for which Python's custom is a TypeError, such as an unknown keyword."""
