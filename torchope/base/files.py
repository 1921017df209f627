"""Writing that leaves either the old file or the new one."""

import hashlib
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from torchope.base.errors import TorchopeError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A stream whose contents take the place of `path` once the block ends well."""
    path = Path(path)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    except OSError as error:
        raise TorchopeError(
            f"Cannot write {path}: {error.strerror or error}. Choose a place that is writable and has room."
        ) from None
    finally:
        if os.path.exists(draft):
            draft.unlink()


def write_atomically(path: str | os.PathLike[str], data: bytes | str) -> None:
    with replacing(path) as stream:
        stream.write(data.encode() if isinstance(data, str) else data)


def checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def checksum_of(path: Path) -> str | None:
    """None if it is no file."""
    return checksum(path.read_bytes()) if path.is_file() else None
