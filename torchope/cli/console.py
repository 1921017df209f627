"""What the command says, and how it fails."""

import errno
import io
import os
import signal
import sys
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from difflib import get_close_matches
from typing import Any, TextIO

from torchope.base.errors import TorchopeError, memory_advice
from torchope.base.launch import is_first_process

# Set by the first process of a run, and so inherited by the ranks that it starts.
FOLDER_VARIABLE = "TORCHOPE_RUN_FOLDER"


class _Patient:
    """A stream whose reader may leave, as `head` does. That is no reason to lose the run."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream or io.StringIO()
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._attempt(lambda: self._stream.write(text))
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, output: Callable[[], object]) -> None:
        try:
            output()
        except OSError as error:
            # A closed pipe is EINVAL on Windows, and a closed terminal is EIO.
            if error.errno not in (errno.EPIPE, errno.EINVAL, errno.EIO):
                raise
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())


@contextmanager
def patient_streams() -> Iterator[None]:
    """For all that prints: progress bars, libraries and the user's own code too."""
    with redirect_stdout(_Patient(sys.stdout)) as out, redirect_stderr(_Patient(sys.stderr)) as err:
        try:
            yield
        finally:
            # What is left for Python to flush as it exits would change the exit status.
            out.flush()
            err.flush()


def say(text: str) -> None:
    print(text, flush=True)


def say_once(text: str) -> None:
    """For what every process of a run would say."""
    if is_first_process():
        say(text)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, with a space before it; empty if none is near."""
    near = get_close_matches(word.lower(), list(choices), n=1, cutoff=0.7)
    return f" Did you mean {near[0]}?" if near else ""


def chosen(key: str, name: str, offered: Collection[str]) -> str:
    if name not in offered:
        raise TorchopeError(
            f"There is no {key}={name}.{suggestion(name, offered)} Choose one of: {', '.join(offered)}."
        )
    return name


def wants_traceback() -> bool:
    return "1" in (os.environ.get("TORCHOPE_TRACEBACK"), os.environ.get("HYDRA_FULL_ERROR"))


def explain(error: BaseException) -> int:
    """Print one plain message, and return the exit status."""
    # A rank that the first process started meets the same mistakes, and would only repeat them.
    follower = not is_first_process() and FOLDER_VARIABLE in os.environ
    if not follower or (isinstance(error, Exception) and not isinstance(error, TorchopeError)):
        print(f"torchope: {message(error)}", file=sys.stderr)
    return 1 if isinstance(error, Exception) else 128 + signal.SIGINT


def message(error: BaseException) -> str:
    if isinstance(error, TorchopeError):
        return str(error)
    # Lightning turns Ctrl-C and SIGTERM into SystemExit.
    if isinstance(error, KeyboardInterrupt | SystemExit):
        return "Interrupted. Run the same command again to carry on."
    if advice := memory_advice(error):
        return advice
    if isinstance(error, OSError) and error.filename:
        return f"Cannot use {error.filename}: {error.strerror}. Check the path and its permissions."
    cause = " ".join(str(error).split())[:400].rstrip(".")
    return (
        f"Stopped on an unexpected {type(error).__name__}: {cause}. "
        "To see where, run it again with TORCHOPE_TRACEBACK=1."
    )
