"""The arrays that RLlib packs as text: a pickle, compressed with LZ4, in base 64.

Nothing that the pickle names is imported or called. NumPy's few names get stand-ins that only keep their
arguments, and the array is then made from its bytes.
"""

import base64
import io
import pickle
import re
from typing import Any

import numpy as np

from torchope.logs.formats.packages import optional

LARGEST = 1 << 27
_OPENING = "BCJNG"  # of a frame of LZ4, in base 64
_NAMES = ("_reconstruct", "_frombuffer", "ndarray", "dtype")


class _Call:
    state: Any = None

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Reader(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] != "numpy" or name not in _NAMES:
            raise pickle.UnpicklingError(name)
        # A class of its own, since a pickle can set attributes on what it is given.
        return type(name, (_Call,), {})


def is_packed(cell: Any) -> bool:
    return isinstance(cell, str | bytes) and len(cell) > 40 and cell[:5] in (_OPENING, _OPENING.encode())


def unpacked(text: str | bytes, most: int = LARGEST) -> np.ndarray | None:
    """None unless the text holds one array of numbers, of no more than `most` bytes."""
    arrow = optional("pyarrow", "RLlib's compressed columns")
    try:
        with arrow.CompressedInputStream(arrow.BufferReader(base64.b64decode(text)), "lz4") as stream:
            call = _Reader(io.BytesIO(stream.read(most))).load()
        if call.state is None:
            data, kind, shape, order = call.arguments
        else:
            _, shape, kind, by_column, data = call.state
            order = "F" if by_column else "C"
        if not re.fullmatch(r"[<>|=][biuf]\d", code := kind.state[1] + kind.arguments[0]):
            return None
        array = np.frombuffer(data, code).reshape(shape, order=order)
        return array if array.size else None
    except Exception:
        return None
