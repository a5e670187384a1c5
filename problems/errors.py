"""Bad input has its own exception, so that a bug of ours is never reported as the user's."""


class InputError(ValueError):
    """An argument, a setting, a file or a model is at fault. The message names the cause."""


class InputTypeError(InputError, TypeError):
    """Bad input for which Python's custom is a TypeError, such as an unknown keyword."""


class NotSquare(InputError):
    """The model's conditions and variables do not pair up. `names` are the likely culprits."""

    def __init__(self, message: str, names: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.names = names
