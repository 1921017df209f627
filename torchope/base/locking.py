"""Keeping other processes out of a folder. The system frees a dead process's lock, so none goes stale."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from torchope.base.errors import TorchopeError


@contextmanager
def locked(file: Path, busy: str, unwritable: str) -> Iterator[None]:
    """Hold `file`, or fail with `busy` if another process has it, else `unwritable` and the cause."""
    lock = FileLock(file, timeout=0)
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise TorchopeError(busy) from None
    except OSError as error:
        raise TorchopeError(f"{unwritable}: {error.strerror}. Choose another out.") from None
    try:
        yield
    finally:
        lock.release()
