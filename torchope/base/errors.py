"""The one error that users are meant to see, and the failures that are no fault of their input."""

import re

from torchope.base.naming import python_note

# Torch reports most failures to allocate as a plain RuntimeError.
_FULL_HOST = re.compile(r"DefaultCPUAllocator: (can't allocate|not enough) memory|std::bad_alloc")
_FULL_GPU = re.compile(r"(CUDA|HIP|MPS)[\w :]* out of memory|CU\w+_STATUS_ALLOC_FAILED")


class TorchopeError(ValueError):
    """Input that torchope cannot use. The message names the cause and the cure."""

    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        # A traceback shows notes, and the command does not.
        if note := python_note(str(self)):
            self.add_note(note)


def memory_advice(error: BaseException) -> str | None:
    """What to tell the user, if the error is that memory ran out."""
    text = str(error) if isinstance(error, RuntimeError) else ""
    if isinstance(error, MemoryError) or _FULL_HOST.search(text):
        return "This machine ran out of memory. Use fewer rows or a machine with more."
    if type(error).__name__ == "OutOfMemoryError" or _FULL_GPU.search(text):
        return "The GPU ran out of memory. Free some, use fewer rows, or run on the CPU (trainer=cpu)."
    return None
