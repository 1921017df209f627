"""The one error that users are meant to see."""

from torchope.base.naming import python_note


class TorchopeError(ValueError):
    """Input that torchope cannot use. The message names the cause and the cure."""

    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        # A traceback shows notes, and the command does not.
        if note := python_note(str(self)):
            self.add_note(note)
