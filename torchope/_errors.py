"""The one error that users are meant to see."""


class TorchopeError(ValueError):
    """Input that torchope cannot use. The message names the cause and the cure."""
