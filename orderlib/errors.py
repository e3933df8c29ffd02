"""The one error and the one warning that users are expected to meet."""


class InputError(ValueError):
    """Data or settings that the user must fix. The message names the place, the cause and the cure."""


class OrderWarning(UserWarning):
    """A reason to doubt an estimated order."""
