"""The one error and the one warning that users are expected to meet."""


class InputError(ValueError):
    """A `ValueError` for data or settings that cannot be used. It names the place, the cause and the cure.

    A message may quote a value from a patient's file, which is fine on the user's terminal. `safe` says
    the same without the value, for tracking servers and logs.
    """

    def __init__(self, message: str, safe: str | None = None) -> None:
        super().__init__(message)
        self.safe = message if safe is None else safe


class OrderWarning(UserWarning):
    """A `UserWarning` that gives a reason to doubt the data or the result."""
